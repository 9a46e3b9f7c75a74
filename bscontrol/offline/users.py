"""Users as a caller describes them for an offline design, checked and put in our terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.paths import estimate_paths
from bscontrol.model.readings import Readings
from bscontrol.model.receiver import ReceiverModel, samples_of
from bscontrol.plans.paper import path_estimate, single_paths, sweep_gains
from bscontrol.plans.plan import Task, TaskError
from bscontrol.probing.probes import search_probes
from hw_drivers.array import Array, Complexes, Flags, Floats
from hw_drivers.limits import MAX_PROBES

# An SNR of 200 dB from one element. Squares and sums of anything less stay finite.
_LARGEST_CHANNEL = 1e10


@dataclass(frozen=True, slots=True)
class Given:
    """One user: by `angle_deg` and `path_snr_db`, by `channel`, or by readings and `noise_dbm`."""

    id: str
    offset_db: float = 0.0
    angle_deg: float | None = None
    elevation_deg: float | None = None
    path_snr_db: float | None = None
    channel: Complexes | None = None  # (N,): |hᴴf|² is the SNR of the programmed beam f
    rssi_dbm: Floats | None = None  # (P,); NaN where not measured
    floored: Flags | None = None  # (P,)
    noise_dbm: float | None = None


def known_channel(task: Task, user: Given) -> tuple[Estimate, Estimate]:
    """A user's channel as given, and the single path that the paper's method would take it for."""
    array = task.array
    if user.channel is None:
        assert user.angle_deg is not None
        assert user.path_snr_db is not None
        elevation = user.elevation_deg or 0.0
        across = float(array.direction(user.angle_deg)) * math.cos(math.radians(elevation))
        up = float(array.direction(elevation)) if array.rows > 1 else 0.0
        exact = path_estimate(task, across, up, 10 ** (user.path_snr_db / 20))
        return exact, exact

    channel = np.array(user.channel, np.complex128)
    power = float(np.vdot(channel, channel).real)
    # Its paths come from a search sweep, read as IQ with the noise 50 dB down.
    beams, probes = search_probes(array, task.response, True, 32)
    scale = 300 * math.sqrt(array.elements / power) if power > 1e-200 else 0.0
    iq = scale * (array.weights(beams) @ channel.conj())[None]
    rssi_dbm = 20 * np.log10(np.abs(iq) + 1e-3)
    readings = Readings((user.id,), rssi_dbm, np.zeros(iq.shape, bool), np.zeros(1), iq)
    samples = samples_of(readings, [ReceiverModel(scatter=1e-4)])
    best, gains = sweep_gains(task, samples)
    paths = estimate_paths(probes, samples)[0].paths
    if not scale or paths is None:
        return (Estimate(channel[None], None, 0.0),) * 2
    paths.table[:, :2] /= scale
    return Estimate(channel[None], paths, power), single_paths(task, best, gains / scale)[0]


def checked_probes(array: Array, probes: Floats | None) -> Floats:
    if probes is None or not len(probes):
        return np.empty((0, array.elements))
    try:
        phases = np.array(probes, np.float64)
    except ValueError:
        phases = np.empty(0)
    if phases.ndim != 2 or phases.shape[1] != array.elements or not np.isfinite(phases).all():
        raise TaskError(f"every probe must be {array.elements} finite phases, one for each element")
    if len(phases) > MAX_PROBES:
        raise TaskError(f"a design takes at most {MAX_PROBES} probes, not {len(phases)}")
    return phases


def check_user(array: Array, user: Given, probes: int) -> None:
    by_angle = (user.angle_deg, user.path_snr_db, user.elevation_deg) != (None, None, None)
    numbers = (user.offset_db, user.angle_deg, user.elevation_deg, user.path_snr_db, user.noise_dbm)
    problem = None
    if by_angle + (user.channel is not None) + (user.rssi_dbm is not None) != 1:
        problem = "give exactly one of: angle_deg with path_snr_db; channel; rssi_dbm"
    elif not all(abs(number or 0.0) <= 400 for number in numbers):
        problem = "angles and decibels must be finite, and at most 400 in size"
    elif by_angle and (user.angle_deg is None or user.path_snr_db is None):
        problem = "give both angle_deg and path_snr_db"
    elif user.channel is not None:
        if np.shape(user.channel) != (array.elements,):
            problem = f"channel must have {array.elements} entries, not {np.size(user.channel)}"
        elif not (np.abs([user.channel.real, user.channel.imag]) <= _LARGEST_CHANNEL).all():
            problem = f"channel is beyond ±{_LARGEST_CHANNEL:g}: scale it so that |hᴴf|² is the SNR"
    elif user.rssi_dbm is not None:
        rows = [row for row in (user.rssi_dbm, user.floored) if row is not None]
        if not probes:
            problem = "rssi_dbm needs probes_deg, a row of element phases for each reading"
        elif any(np.shape(row) != (probes,) for row in rows):
            problem = (
                f"there are {probes} probes and {np.size(user.rssi_dbm)} readings: give one each"
            )
        elif user.noise_dbm is None:
            problem = "rssi_dbm needs noise_dbm, the receiver's noise power"
    if problem:
        raise TaskError(f"user {user.id!r}: {problem}")


def readings_of(users: Sequence[Given], probes: int) -> Readings:
    shape = len(users), probes
    return Readings(
        tuple(user.id for user in users),
        np.array([user.rssi_dbm for user in users], np.float64).reshape(shape),
        np.array(
            [np.zeros(probes) if u.floored is None else u.floored for u in users], bool
        ).reshape(shape),
        np.array([user.noise_dbm for user in users], np.float64),
    )
