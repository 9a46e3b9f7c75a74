"""How well an offline design finds one path from a dozen random probes, on an imperfect array."""

from dataclasses import dataclass

import numpy as np

from bscontrol.lab.quality.evaluation import Tick, gap_db
from bscontrol.lab.quality.scenarios import AVERAGING, STANDARD_SNR_DB, Target
from bscontrol.offline.design import design_offline
from bscontrol.offline.users import Given
from bscontrol.plans.plan import TaskError
from hw_drivers.array import Array, Codes, Floats
from hw_drivers.sim.channels import received

STEERING_TARGET = Target(2.0, 12)  # for nine draws in ten

_ARRAY = Array(36, 6)
_PHASE_ERROR_DEG, _GAIN_ERROR_DB = 15.0, 1.4
_WIDEST_DEG = 60.0


@dataclass(frozen=True, slots=True)
class SteeringScore:
    """The loss of a beam steered at the reported angle, against the best steered beam."""

    draws: int
    median_db: float
    nine_in_ten_db: float
    worst_db: float  # exceeded in 5% of the draws
    no_angle: int  # draws that gave none; each counts as a loss of 100 dB


def score_steering(draws: int, seed: int, tick: Tick = lambda: None) -> SteeringScore:
    fan = _ARRAY.weights(_steered(np.linspace(-1, 1, 32 * _ARRAY.elements)))
    losses = np.full(draws, np.nan)
    for draw in range(draws):
        rng = np.random.default_rng([seed, draw])
        phase, gain = rng.standard_normal((2, 1, _ARRAY.elements))
        amplitudes = 10 ** ((STANDARD_SNR_DB + _GAIN_ERROR_DB * gain) / 20)
        path = _ARRAY.steering(_ARRAY.direction(rng.uniform(-_WIDEST_DEG, _WIDEST_DEG)))
        channel = path * amplitudes * np.exp(1j * np.radians(_PHASE_ERROR_DEG * phase))

        probes = _ARRAY.quantize(rng.uniform(0, 2 * np.pi, (STEERING_TARGET.probes, path.size)))
        heard = AVERAGING.measure(received(channel, _ARRAY.weights(probes)), rng)
        if (angle_deg := _reported_angle(probes, heard.rssi_dbm[0])) is not None:
            best = float(np.abs(received(channel, fan)).max() ** 2)
            losses[draw] = gap_db(_ARRAY, channel, _steered(_ARRAY.direction(angle_deg)), best)
        tick()
    quantiles = np.quantile(np.nan_to_num(losses, nan=100), [0.5, 0.9, 0.95])
    median, nine_in_ten, worst = quantiles.tolist()
    return SteeringScore(draws, median, nine_in_ten, worst, int(np.isnan(losses).sum()))


def _steered(directions: Floats) -> Codes:
    return _ARRAY.quantize(np.angle(_ARRAY.steering(directions)))


def _reported_angle(probes: Codes, rssi_dbm: Floats) -> float | None:
    user = Given("ue-1", rssi_dbm=rssi_dbm, noise_dbm=AVERAGING.noise_dbm)
    try:
        outcome = design_offline(_ARRAY, [user], probes=np.radians(_ARRAY.degrees(probes)))
    except TaskError:
        return None
    return outcome.users[0].angle_deg
