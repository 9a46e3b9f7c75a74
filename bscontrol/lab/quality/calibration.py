"""A calibrated array beside an ideal one, and beside the same array left uncalibrated.

All three serve the same groups with `auto`. Each is scored on its own true channels, against its
own bound. Uneven gains raise the gap a little for any phase-only beam, as the bound can use them.
"""

from dataclasses import dataclass

import numpy as np

from bscontrol.design.bound import snr_bound
from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.evaluation import Tick, gap_db, served_codes
from bscontrol.lab.quality.scenarios import STANDARD_SNR_DB
from bscontrol.models import Reference
from bscontrol.plans.calibration import ElementErrors, calibrate
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Task, TaskError, run
from hw_drivers.array import Array, Complexes
from hw_drivers.sim.channels import paper_paths
from hw_drivers.sim.receiver import Receiver

_USERS = 3
_GROUPS_PER_CALIBRATION = 4
_AMPLITUDE = 10 ** (STANDARD_SNR_DB / 20)


@dataclass(frozen=True, slots=True)
class CalibrationScore:
    """Gaps are means in dB below the bound, each with the mean probes of a round."""

    references: int
    draws: int
    refused: int  # calibrations that were not trusted; the rest of the row leaves them out
    calibration_probes: float
    error_deg: float  # RMS over the live elements, mean over the draws
    uncertainty_deg: float  # what the calibration said of itself
    ideal_gap_db: float
    ideal_probes: float
    calibrated_gap_db: float
    calibrated_probes: float
    uncalibrated_gap_db: float
    uncalibrated_probes: float


def measure_errors(
    array: Array, response: Complexes, references: int, rng: np.random.Generator
) -> tuple[ElementErrors, int]:
    """Calibrate from users on the paper's channel, fading included. Returns the probes too."""
    paths = paper_paths(array, references, rng)
    air = Air(array, paths.channels(array) * response.conj() * _AMPLITUDE, Receiver(), rng)
    elevations = np.arcsin(paths.up[:, 0])
    angles = np.arcsin(paths.across[:, 0] / np.cos(elevations))
    users = [
        Reference(id=user, angle_deg=angle, elevation_deg=elevation)
        for user, (angle, elevation) in zip(
            air.users, np.degrees([angles, elevations]).T.tolist(), strict=True
        )
    ]
    return run(calibrate(Task(array), users), air), air.probes


def phase_error_deg(measured: Complexes, response: Complexes) -> float:
    """RMS over the live elements, but for a common phase."""
    ratios = (measured * response.conj())[response != 0]
    return float(np.angle(ratios * ratios.sum().conj(), deg=True).std())


def serve(task: Task, method: str, channels: Complexes, seed: int) -> tuple[float, int]:
    """One round's gap and probes."""
    air = Air(task.array, channels, Receiver(), np.random.default_rng(seed))
    codes = served_codes(task.array, run(plan(method, task), air))
    return gap_db(task.array, channels, codes, snr_bound(channels)), air.probes


def score_calibration(
    array: Array,
    response: Complexes,
    references: int,
    draws: int,
    seed: int,
    tick: Tick = lambda: None,
) -> CalibrationScore:
    """`response` (N,) is hidden in the board. Each draw calibrates once, and serves new groups."""
    calibrations, rounds = [], []
    for draw in range(draws):
        tick()
        try:
            rng = np.random.default_rng([seed, draw, references])
            errors, probes = measure_errors(array, response, references, rng)
        except TaskError:
            continue
        error = phase_error_deg(errors.response, response)
        calibrations.append((probes, error, errors.uncertainty_deg))
        rng = np.random.default_rng([seed, draw])
        for group in range(_GROUPS_PER_CALIBRATION):
            ideal = paper_paths(array, _USERS, rng).channels(array) * _AMPLITUDE
            real, noise = ideal * response.conj(), draw * _GROUPS_PER_CALIBRATION + group
            cases = (None, ideal), (errors.response, real), (None, real)
            rounds.append([serve(Task(array, response=r), "auto", h, noise) for r, h in cases])
    if not calibrations:
        raise ValueError(f"none of {draws} calibrations from {references} users could be trusted")
    means = [*np.mean(calibrations, axis=0).tolist(), *np.mean(rounds, axis=0).ravel().tolist()]
    return CalibrationScore(references, draws, draws - len(calibrations), *means)
