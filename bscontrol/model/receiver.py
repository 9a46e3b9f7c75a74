"""One user's receiver, and its readings as samples for the estimators.

Receivers seldom say how they report. `limits` learns what shows in any readings, and `steadiness`
what takes repeats of a beam.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bscontrol.estimation.samples import CAPPED, FLOORED, MISSING, READ, Kinds, Samples
from bscontrol.model.readings import Readings
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Complexes, Flags, Floats

NEPERS_PER_DB = float(np.log(10) / 20)
_NONE_CAPPED = np.empty((0, 0), np.bool_)


class ReceiverModel(NamedTuple):
    """The first three are the likelihood's `Noise`, in units of the stated noise power."""

    pedestal: float = 0.0
    noise: float = 1.0
    scatter: float = NEPERS_PER_DB**2 / 12  # rounding included
    floor_dbm: float = -np.inf  # this reading means "or less"
    ceiling_dbm: float = np.inf  # and this "or more"
    sensitivity_dbm: float = -np.inf  # weaker beams go unreported
    stray_dbm: float = np.inf  # no beam could give this user more
    noise_free: bool = False  # the noise's power is taken out of its readings, as in RSRP
    listed: int = 0  # a report has only this many of the best beams; 0: all
    tested: bool = False  # on repeats


def samples_of(readings: Readings, receivers: Sequence[ReceiverModel]) -> Samples:
    shape = users, probes = readings.rssi_dbm.shape
    shapes = {
        each.shape for each in (readings.floored, readings.iq, readings.capped) if each is not None
    }
    if shapes != {shape} or not len(readings.noise_dbm) == len(receivers) == users:
        raise ValueError(f"{shape} readings need as many flags, and {users} noise levels")
    table, noises = _tables(tuple(receivers))
    samples = Samples(
        np.empty(shape),
        np.empty(shape, np.int8),
        noises,
        runs_of(probes, readings.coherent_beams),
        None if readings.iq is None else _phases(readings.iq),
    )
    _interpret(
        readings.rssi_dbm.astype(np.float64, "C"),
        readings.floored.astype(np.bool_, "C"),
        _NONE_CAPPED if readings.capped is None else readings.capped.astype(np.bool_, "C"),
        readings.noise_dbm.astype(np.float64),
        table,
        samples.runs,
        samples.amplitudes,
        samples.kinds,
    )
    return samples


@lru_cache(maxsize=512)  # one for each tracked cell of a busy core
def _tables(receivers: tuple[ReceiverModel, ...]) -> tuple[Floats, Floats]:
    """All of their fields, and their noises. Shared between sweeps: do not write to them."""
    table = np.array(receivers, np.float64).reshape(len(receivers), len(ReceiverModel._fields))
    return table, table[:, :3].copy()


@lru_cache(maxsize=256)
def runs_of(probes: int, run: int | None) -> Indices:
    return np.array([*range(0, probes, run or max(probes, 1)), probes], np.intp)


def _phases(iq: Complexes) -> Complexes:
    size = np.abs(iq)
    usable = np.isfinite(size) & (size > 1e-150)
    return np.divide(iq, size, out=np.zeros(iq.shape, np.complex128), where=usable)


@kernel
def _interpret(
    rssi: Floats,
    floored: Flags,
    capped: Flags,
    noise: Floats,
    receivers: Floats,
    runs: Indices,
    amplitudes: Floats,
    kinds: Kinds,
) -> None:
    for user in range(len(rssi)):
        floor, ceiling, sensitivity, stray, noise_free, listed = receivers[user, 3:9]
        for run in range(len(runs) - 1):
            count, weakest = 0, np.inf
            for probe in range(runs[run], runs[run + 1]):
                value = rssi[user, probe]
                amplitudes[user, probe], kinds[user, probe] = 0.0, MISSING
                if abs(value - noise[user]) < 1000 and value <= stray:
                    amplitudes[user, probe] = _amplitude(value - noise[user], noise_free)
                    kinds[user, probe] = READ
                    if floored[user, probe] or value == floor:
                        kinds[user, probe] = FLOORED
                    elif value == ceiling or (len(capped) and capped[user, probe]):
                        kinds[user, probe] = CAPPED
                    count, weakest = count + 1, min(weakest, value)
            # A beam that a report leaves out is weaker than its list, or than it can hear.
            limit = weakest if count == listed else sensitivity
            if count and limit > -np.inf:
                for probe in range(runs[run], runs[run + 1]):
                    if np.isnan(rssi[user, probe]):
                        amplitudes[user, probe] = _amplitude(limit - noise[user], noise_free)
                        kinds[user, probe] = FLOORED


@kernel_part
def _amplitude(over_noise_db: float, noise_free: float) -> float:
    """With its noise put back, a reading's error has one size, however weak the signal."""
    return float(np.sqrt(np.exp(2 * NEPERS_PER_DB * over_noise_db) + noise_free))
