"""Readings as the estimators take them: amplitudes over the noise, and what each one means.

Receivers do not say how they report, so a user's first sweep is read for three habits: the step
that it rounds to, a floor that shows as many equal minima, and listing only its best few beams.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Complexes, Flags, Floats

Kinds = NDArray[np.int8]

MISSING = 0
READ = 1
FLOORED = 2  # the amplitude is an upper limit
UNLISTED = 3  # an upper limit too: the beam was left out of a list of the best few

# Columns of `Samples.habits`.
ROUNDING = 0  # the variance of an amplitude, over its square
FLOOR_DBM = 1
LISTED = 2  # beams that a report lists; 0 for all

_STEPS_DB = (6.0, 5.0, 4.0, 3.0, 2.0, 1.0, 0.5)
_FINEST_STEP_DB = 0.25  # no receiver's gain is steadier than this
_NEPERS_PER_DB = np.log(10) / 20
_MOST_LISTED = 16
_FEWEST_TO_JUDGE = 16


class Samples(NamedTuple):
    """What K users measured on P probes."""

    amplitudes: Floats  # (K, P): |y|/σ, noise included; 0 where missing
    kinds: Kinds  # (K, P)
    habits: Floats  # (K, 3)
    runs: Indices  # where each run of probes that were reported together starts, and then P
    phases: Complexes | None  # (K, P): y/|y| where there is IQ, else 0; coherent within a run

    def of(self, users: list[int]) -> "Samples":
        phases = None if self.phases is None else self.phases[users]
        return Samples(
            self.amplitudes[users], self.kinds[users], self.habits[users], self.runs, phases
        )

    def join(self, later: "Samples") -> "Samples":
        """These samples, and the same users' of further probes."""
        phases = None
        if self.phases is not None or later.phases is not None:
            phases = np.concatenate([self.phases_or_zeros(), later.phases_or_zeros()], axis=1)
        return Samples(
            np.concatenate([self.amplitudes, later.amplitudes], axis=1),
            np.concatenate([self.kinds, later.kinds], axis=1),
            self.habits,
            np.concatenate([self.runs, self.runs[-1] + later.runs[1:]]),
            phases,
        )

    def phases_or_zeros(self) -> Complexes:
        return np.zeros(self.kinds.shape, np.complex128) if self.phases is None else self.phases


def read_samples(
    rssi_dbm: Floats,
    floored: Flags,
    noise_dbm: Floats,
    iq: Complexes | None = None,
    run: int | None = None,
    habits: Floats | None = None,
) -> Samples:
    """One sweep's readings (K, P), with each user's noise (K,). NaN is a missing reading.

    `run` is the length of the pieces that the sweep was sent in. `habits` are those of the same
    users' first sweep, if this is a later one.
    """
    shape = users, probes = rssi_dbm.shape
    if floored.shape != shape or noise_dbm.shape != (users,):
        raise ValueError(f"{shape} readings need as many flags, and {users} noise levels")
    if (iq is not None and iq.shape != shape) or (habits is not None and len(habits) != users):
        raise ValueError(f"the IQ samples or the habits do not match {shape} readings")
    samples = Samples(
        np.empty(shape),
        np.empty(shape, np.int8),
        np.empty((users, 3)) if habits is None else habits,
        _runs(probes, run),
        None if iq is None else _phases(iq),
    )
    _read(
        rssi_dbm.astype(np.float64, "C"),
        floored.astype(np.bool_, "C"),
        noise_dbm.astype(np.float64),
        habits is None,
        *samples[:4],
    )
    return samples


@lru_cache(maxsize=256)
def _runs(probes: int, run: int | None) -> Indices:
    return np.array([*range(0, probes, run or max(probes, 1)), probes], np.intp)


def _phases(iq: Complexes) -> Complexes:
    size = np.abs(iq)
    usable = np.isfinite(size) & (size > 1e-150)
    return np.divide(iq, size, out=np.zeros(iq.shape, np.complex128), where=usable)


@kernel
def _read(
    rssi: Floats,
    floored: Flags,
    noise: Floats,
    learn: bool,
    amplitudes: Floats,
    kinds: Kinds,
    habits: Floats,
    runs: Indices,
) -> None:
    for user in range(len(rssi)):
        if learn:
            habits[user, ROUNDING] = (
                _NEPERS_PER_DB * _step_db(rssi[user], floored[user])
            ) ** 2 / 12
            habits[user, LISTED] = _listed(rssi[user], runs)
            habits[user, FLOOR_DBM] = -np.inf if habits[user, LISTED] else _floor_dbm(rssi[user])
        for run in range(len(runs) - 1):
            count, weakest = 0, np.inf
            for probe in range(runs[run], runs[run + 1]):
                value = rssi[user, probe]
                amplitudes[user, probe], kinds[user, probe] = 0.0, MISSING
                if abs(value - noise[user]) < 1000:
                    amplitude = np.exp(_NEPERS_PER_DB * (value - noise[user]))
                    limit = floored[user, probe] or value == habits[user, FLOOR_DBM]
                    amplitudes[user, probe] = amplitude
                    kinds[user, probe] = FLOORED if limit else READ
                    count, weakest = count + 1, min(weakest, amplitude)
            if count and count == habits[user, LISTED]:
                for probe in range(runs[run], runs[run + 1]):
                    if kinds[user, probe] == MISSING:
                        amplitudes[user, probe], kinds[user, probe] = weakest, UNLISTED


@kernel_part
def _step_db(rssi: Floats, floored: Flags) -> float:
    """The coarsest usual step that every reading is on."""
    for step in _STEPS_DB:
        first, fits, distinct = np.nan, True, 0
        for probe in range(len(rssi)):
            if floored[probe] or np.isnan(rssi[probe]):
                continue
            if np.isnan(first):
                first = rssi[probe]
            steps = (rssi[probe] - first) / step
            distinct += steps != 0
            if abs(steps - np.rint(steps)) > 1e-4:
                fits = False
                break
        if fits and (step <= 2 or distinct >= 8):  # a few readings share a coarse step by chance
            return step
    return _FINEST_STEP_DB


@kernel_part
def _floor_dbm(rssi: Floats) -> float:
    """The lowest reading, if it comes up more often than the thin tail of noise would have it."""
    lowest, highest, ties = np.inf, -np.inf, 0
    for value in rssi:
        if value < lowest:
            lowest, ties = value, 0
        if value > highest:
            highest = value
        ties += value == lowest
    # Readings that hardly vary have equal minima too, but they neither spread far nor mostly tie.
    spread = highest - lowest >= (3 if 2 * ties >= len(rssi) else 9)
    return lowest if len(rssi) >= _FEWEST_TO_JUDGE and ties >= 4 and spread else -np.inf


@kernel_part
def _listed(rssi: Floats, runs: Indices) -> int:
    """How many readings each run has, if that is the same few every time. Otherwise 0."""
    listed = 0
    for run in range(len(runs) - 1):
        count = 0
        for probe in range(runs[run], runs[run + 1]):
            count += not np.isnan(rssi[probe])
        if run == 0:
            listed = count
        if count != min(listed, runs[run + 1] - runs[run]):
            return 0
    if not 0 < listed <= _MOST_LISTED or 2 * listed > runs[1]:
        return 0

    # A long list of the best ends in a crowd of near equals. What is left after losses does not.
    weakest, near = np.inf, 0
    for probe in range(runs[1]):
        weakest = rssi[probe] if rssi[probe] < weakest else weakest
    for probe in range(runs[1]):
        near += rssi[probe] <= weakest + 4
    return listed if listed < 6 or 5 * near >= 2 * listed else 0
