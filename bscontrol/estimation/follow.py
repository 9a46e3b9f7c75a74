"""Bring known channels up to date from a few amplitudes, on an array with a regular grid.

A channel is taken apart: into its strongest paths and the rest, which add as fields, or into the
rows of its factor, which add as powers. Motion multiplies a part by a phase ramp across the array
and by a complex gain, whatever the elements' offsets, so a part need not be a plane wave. The ramps
and gains are fitted by Gauss-Newton, held near their last values by a prior. Path phases can turn
freely between two updates, so a poor fit is tried again from other phases.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bscontrol.estimation.estimate import Estimate, Paths
from bscontrol.estimation.likelihood import Noise, compare, expected_amplitude, f32
from bscontrol.estimation.samples import MISSING, Kinds, Samples, interval
from bscontrol.numerics.cholesky import factorise, solve
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.numerics.phasors import Singles
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Array, Codes, Complexes, Floats

_MOST_PATHS = 6
_LEAST_REST = 0.02  # of a channel's power
_GAIN_SPREAD = 0.7  # the prior's deviation, for each component of a gain
MOVE_SPREAD = 0.25  # and for a move, in beamwidths, of a user who is not known to be faster
_MODEL_ERROR = 0.04  # of an amplitude
_STARTS = 12
_RESTART_COST = 4.0  # of χ²: other phases must fit better by this much
_MAX_STEPS = 12


class Followed(NamedTuple):
    estimate: Estimate
    unexplained: float  # the share of the signal's power that it misses, beyond the noise
    unexplained_before: float  # the same, of the estimate that it started from
    stride: float  # the strongest part's move, in standard deviations
    move: float  # and in beamwidths


class Trails:
    """K users' channels, taken apart. The paths of their estimates are of `response`."""

    def __init__(
        self, array: Array, estimates: Sequence[Estimate], response: Complexes | None
    ) -> None:
        self._array, self._estimates = array, estimates
        self._places = _places(array)
        tables = [
            each.paths.table[:_MOST_PATHS] if each.paths and len(each.factor) == 1 else ()
            for each in estimates
        ]
        room = max(map(max, (len(each.factor) for each in estimates), map(len, tables))) + 1
        self._parts = np.zeros((len(estimates), room, array.elements), np.complex128)
        self._tables = np.zeros((len(estimates), room, 4))
        self._sizes = np.empty((len(estimates), 3), np.intp)  # rows, paths and parts
        for user, (estimate, table) in enumerate(zip(estimates, tables, strict=True)):
            rows, paths = len(estimate.factor), len(table)
            self._parts[user, paths : paths + rows] = estimate.factor
            self._sizes[user] = rows, paths, paths + rows
            if paths:
                self._tables[user, :paths] = table
        self._shares = np.zeros(self._parts.shape[:2])
        seen = np.ones(array.elements, np.complex128) if response is None else response.conj()
        _take_apart(self._parts, self._tables, self._sizes, seen, array.columns, self._shares)

    @property
    def unknowns(self) -> int:
        """Of the user with the most."""
        rows, _, parts = self._sizes.T.tolist()
        axes = 1 + (self._array.rows > 1)
        return int(max(n * (axes + 1 + (r == 1)) for r, n in zip(rows, parts, strict=True)))

    def probes(self, count: int, draw: int = 0) -> Codes:
        """Beams that each mix all the parts, and their slopes, at pseudo-random phases."""
        array, used = self._array, self._shares > 0
        lobes = (self._parts[used] * self._shares[used, None] * _tapers(array)).reshape(
            -1, array.elements
        )
        return array.quantize(np.angle(_mixtures(count, len(lobes), draw) @ lobes))

    def follow(
        self, weights: Complexes, samples: Samples, spreads: Sequence[float]
    ) -> list[Followed]:
        """The channels that best explain the samples of programmed `weights` (P, N)."""
        array, (users, room, _) = self._array, self._parts.shape
        if weights.shape[1] != array.elements or samples.kinds.shape != (users, len(weights)):
            raise ValueError(f"every probe needs {users} readings and {array.elements} weights")
        factors, tables = self._parts.copy(), self._tables.copy()
        quality = np.empty((users, 6))
        _follow(
            factors,
            tables,
            self._sizes,
            self._places,
            array.columns,
            np.array([weights.real, weights.imag], f32),
            samples.amplitudes,
            samples.kinds,
            np.array(list(map(noise_of, self._estimates, samples.noises.tolist()))),
            np.array(spreads, np.float64),
            _mixtures(_STARTS, room, 0),
            quality,
        )
        followed = []
        rows = zip(self._estimates, self._sizes.tolist(), quality.tolist(), strict=True)
        for user, (old, (rank, paths, _), (power, error, *figures)) in enumerate(rows):
            estimate = old._replace(
                factor=factors[user, :rank].copy(),
                paths=Paths(tables[user, :paths].copy()) if paths else None,
                power=power,
                error=min(max(old.error, error), 1.0),
            )
            followed.append(Followed(estimate, *figures))
        return followed


def noise_of(estimate: Estimate, receiver: Sequence[float]) -> Noise:
    """What readings of a channel should show: as its fit found, or else as its receiver has."""
    if not estimate.probes:
        return Noise(*receiver[:3])
    return Noise(estimate.pedestal, min(estimate.noise, receiver[1]), receiver[2])


@lru_cache(maxsize=64)
def _places(array: Array) -> Singles:
    """The phase (2, N) that a move of one beamwidth adds, along a row and between rows."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    places = [(2 * column + 1) / array.columns - 1, (2 * row + 1) / array.rows - 1]
    return np.asarray(np.pi * np.array(places), f32)


@lru_cache(maxsize=64)
def _tapers(array: Array) -> Floats:
    """(2 or 3, 1, N): level, then a slope of the same power along each axis."""
    slopes = _places(array)[: 1 + (array.rows > 1)] * (np.sqrt(3) / np.pi)
    return np.vstack([np.ones(array.elements), slopes])[:, None]


@lru_cache(maxsize=64)
def _mixtures(count: int, size: int, draw: int) -> Complexes:
    turns = np.random.default_rng([size, draw]).random((count, size))
    return np.asarray(np.exp(2j * np.pi * turns), np.complex128)


class _Problem(NamedTuple):
    """One user's. A state has a row (re, im, across, up) for each part; moves are beamwidths."""

    parts: Complexes  # (L, N)
    rank: int  # 1: the parts add as fields
    places: Singles
    probes: Singles  # (2, P, N)
    amplitudes: Floats
    kinds: Kinds
    noise: Noise
    spread: float
    prior: Floats  # (L, 4)
    moved: Singles  # (2, N)
    responses: Complexes  # (P, L, 3): each part's, and its slopes
    powers: Floats  # (P,)
    residuals: Floats
    jacobian: Floats  # (4·L, P)
    normal: Floats


@kernel
def _take_apart(
    parts: Complexes, tables: Floats, sizes: Indices, seen: Complexes, columns: int, shares: Floats
) -> None:
    """Fill in each path, and take it from the channel, which follows the paths."""
    for user in range(len(parts)):
        paths, own = sizes[user, 1], parts[user]
        for path in range(paths):
            table = tables[user, path]
            onward = _phasor(np.pi * table[2])
            for row in range(len(seen) // columns):
                wave = complex(table[0], table[1]) * _phasor(np.pi * table[3] * row)
                for n in range(row * columns, (row + 1) * columns):
                    own[path, n] = wave * seen[n]
                    own[paths, n] -= own[path, n]
                    wave *= onward
        first = _energy(own[0]) + 1e-60
        if paths and _energy(own[paths]) < _LEAST_REST * first:
            sizes[user, 2] = paths
        # Weak users and weak parts get more of a probe, since they are the hardest to read.
        for part in range(sizes[user, 2]):
            power = _energy(own[part]) + 1e-60
            shares[user, part] = (power / first) ** 0.125 / np.sqrt(power) / first**0.25


@kernel
def _follow(
    parts: Complexes,
    tables: Floats,
    sizes: Indices,
    places: Singles,
    columns: int,
    probes: Singles,
    amplitudes: Floats,
    kinds: Kinds,
    noises: Floats,
    spreads: Floats,
    turns: Complexes,
    quality: Floats,
) -> None:
    """Leaves each user's factor in its first parts."""
    room, readings = parts.shape[1], probes.shape[1]
    states, vectors = np.empty((4, room, 4)), np.empty((2, readings))
    moved = np.empty((2, parts.shape[2]), f32)
    responses = np.empty((readings, room, 3), np.complex128)
    jacobian, normal = np.empty((4 * room, readings)), np.empty((4 * room, 4 * room))
    step = np.empty(4 * room)
    state, trial, best = states[0], states[1], states[2]
    for user in range(len(parts)):
        rank, count, found = sizes[user, 0], sizes[user, 2], quality[user]
        problem = _Problem(
            parts[user, :count],
            rank,
            places,
            probes,
            amplitudes[user],
            kinds[user],
            Noise(noises[user, 0], noises[user, 1], noises[user, 2] + _MODEL_ERROR**2),
            spreads[user],
            states[3],
            moved,
            responses,
            vectors[0],
            vectors[1],
            jacobian,
            normal,
        )
        present = 0
        for p in range(readings):
            present += kinds[user, p] != MISSING
        least = np.inf
        for start in range(len(turns) if count > rank else 1):
            for part in range(count):
                gain = turns[start, part] if start else 1 + 0j
                for unknown, value in enumerate((gain.real, gain.imag, 0.0, 0.0)):
                    state[part, unknown] = problem.prior[part, unknown] = value
            cost = _evaluate(problem, state)
            if not start:
                found[3] = _unexplained(problem, noises[user, 2])
            cost = _descend(problem, state, trial, step, cost) + (_RESTART_COST if start else 0)
            if cost < least or not start:
                least, found[2] = cost, _unexplained(problem, noises[user, 2])
                _copy(state, best, count)
                found[1], found[4] = _trust(problem, state, step)
            if least <= present:
                break
        found[5] = np.sqrt(best[0, 2] ** 2 + best[0, 3] ** 2)
        found[0] = _put_together(problem, best)
        _move_paths(tables[user], sizes[user, 1], best, places, columns)


@kernel_part
def _descend(problem: _Problem, state: Floats, trial: Floats, step: Floats, cost: float) -> float:
    """Move an evaluated state to a minimum of χ² plus the prior's cost, and return that."""
    count = len(problem.parts)
    for _ in range(_MAX_STEPS):
        if not _step(problem, state, step) > 0.2:  # what the step promises to gain
            break
        found = cost
        for length in (1.0, 0.3, 0.1, 0.0):
            for i in range(4 * count):
                trial[i // 4, i % 4] = state[i // 4, i % 4] + length * step[i]
            found = _evaluate(problem, trial)
            if found < cost:
                break
        if not found < cost:
            break
        _copy(trial, state, count)
        cost = found
    return cost


@kernel
def _evaluate(problem: _Problem, state: Floats) -> float:
    """Set the weighted residuals and their Jacobian, and return the cost."""
    count, responses, jacobian = len(problem.parts), problem.responses, problem.jacobian
    cost = 0.0
    for part in range(count):
        _respond(problem, part, state[part, 2], state[part, 3])
        for unknown in range(4):
            away = state[part, unknown] - problem.prior[part, unknown]
            cost += _stiffness(problem, unknown) * away * away
    for p in range(len(problem.powers)):
        field, power = 0j, 0.0
        for part in range(count):
            own = complex(state[part, 0], state[part, 1]) * responses[p, part, 0]
            field, power = field + own, power + own.real**2 + own.imag**2
        problem.powers[p] = field.real**2 + field.imag**2 if problem.rank == 1 else power
        low, high = interval(problem.amplitudes[p], problem.kinds[p])
        residual, slope = compare(f32(low), f32(high), f32(problem.powers[p]), problem.noise)
        problem.residuals[p] = residual
        cost += float(residual * residual)
        for part in range(count):
            gain = complex(state[part, 0], state[part, 1])
            heading = field if problem.rank == 1 else gain * responses[p, part, 0]
            heading = heading.conjugate() * (2.0 * slope)
            along, turned = heading * responses[p, part, 0], heading * gain
            jacobian[4 * part, p], jacobian[4 * part + 1, p] = along.real, -along.imag
            jacobian[4 * part + 2, p] = -(turned * responses[p, part, 1]).imag
            jacobian[4 * part + 3, p] = -(turned * responses[p, part, 2]).imag
    return cost


@kernel_part
def _respond(problem: _Problem, part: int, across: float, up: float) -> None:
    places, probes, moved = problem.places, problem.probes, problem.moved
    for n in range(places.shape[1]):
        value = problem.parts[part, n] * _phasor(across * places[0, n] + up * places[1, n])
        moved[0, n], moved[1, n] = value.real, value.imag
    for p in range(probes.shape[1]):
        a = b = c = d = e = f = f32(0)
        for n in range(places.shape[1]):
            re = moved[0, n] * probes[0, p, n] + moved[1, n] * probes[1, p, n]
            im = moved[1, n] * probes[0, p, n] - moved[0, n] * probes[1, p, n]
            a, c, e = a + re, c + re * places[0, n], e + re * places[1, n]
            b, d, f = b + im, d + im * places[0, n], f + im * places[1, n]
        found = problem.responses[p, part]
        found[0], found[1], found[2] = complex(a, b), complex(c, d), complex(e, f)


@kernel
def _step(problem: _Problem, state: Floats, step: Floats) -> float:
    """Set the Gauss-Newton step, and return its gain. Leaves the normal matrix's factor."""
    size, normal, jacobian = 4 * len(problem.parts), problem.normal, problem.jacobian
    for i in range(size):
        stiffness = _stiffness(problem, i % 4)
        pull = stiffness * (problem.prior[i // 4, i % 4] - state[i // 4, i % 4])
        for p in range(jacobian.shape[1]):
            pull += jacobian[i, p] * problem.residuals[p]
        step[i] = pull
        for j in range(i + 1):
            product = stiffness if i == j else 0.0
            for p in range(jacobian.shape[1]):
                product += jacobian[i, p] * jacobian[j, p]
            normal[i, j] = product
    return solve(normal, size, step) if factorise(normal, size) else np.nan


@kernel_part
def _trust(problem: _Problem, state: Floats, unit: Floats) -> tuple[float, float]:
    """The relative error that the first part's move leaves, and that move in deviations."""
    size, error, stride = 4 * len(problem.parts), 0.0, 0.0
    if np.isnan(_step(problem, state, unit)):
        return 1.0, 0.0
    for axis in range(2, 3 + (problem.places[1, 0] != 0)):
        for i in range(size):
            unit[i] = i == axis
        variance = solve(problem.normal, size, unit)
        error, stride = error + np.pi**2 / 3 * variance, stride + state[0, axis] ** 2 / variance
    return error, np.sqrt(stride)


@kernel_part
def _unexplained(problem: _Problem, scatter: float) -> float:
    pedestal, noise, _ = problem.noise
    missed, power = 0.0, 1e-30
    for p in range(len(problem.powers)):
        if problem.kinds[p] != MISSING:
            low, high = interval(problem.amplitudes[p], problem.kinds[p])
            expected = expected_amplitude(problem.powers[p], pedestal, noise)
            nearest = min(max(expected, low), high)
            missed += (nearest - expected) ** 2 - noise - 2 * scatter * nearest * expected
            power += max(nearest * nearest - pedestal, noise)
    return missed / power


@kernel_part
def _put_together(problem: _Problem, state: Floats) -> float:
    """Replace the first parts by the factor, and return its power."""
    parts, places, power = problem.parts, problem.places, 0.0
    for part in range(len(parts)):
        gain = complex(state[part, 0], state[part, 1])
        for n in range(parts.shape[1]):
            turn = state[part, 2] * places[0, n] + state[part, 3] * places[1, n]
            parts[part, n] *= gain * _phasor(turn)
            if part >= problem.rank:
                parts[0, n] += parts[part, n]
    for row in range(problem.rank):
        power += _energy(parts[row])
    return power


@kernel_part
def _move_paths(table: Floats, paths: int, state: Floats, places: Singles, columns: int) -> None:
    for path in range(paths):
        row, (re, im, across, up) = table[path], state[path]
        gain = complex(row[0], row[1]) * complex(re, im)
        gain *= _phasor(across * places[0, 0] + up * places[1, 0])
        row[0], row[1] = gain.real, gain.imag
        row[2] = (row[2] + 2 * across / columns + 1) % 2 - 1
        row[3] = (row[3] + 2 * up * columns / places.shape[1] + 1) % 2 - 1
        for place in range(path, 0, -1):  # strongest first
            a, b = table[place - 1], table[place]
            if a[0] * a[0] + a[1] * a[1] < b[0] * b[0] + b[1] * b[1]:
                for unknown in range(4):
                    a[unknown], b[unknown] = b[unknown], a[unknown]


@kernel_part
def _stiffness(problem: _Problem, unknown: int) -> float:
    """One over the prior's variance."""
    spread = _GAIN_SPREAD if unknown < 2 else problem.spread
    return 1 / (spread * spread)


@kernel_part
def _copy(source: Floats, target: Floats, rows: int) -> None:
    for i in range(4 * rows):
        target[i // 4, i % 4] = source[i // 4, i % 4]


@kernel_part
def _phasor(turn: float) -> complex:
    return complex(np.cos(turn), np.sin(turn))


@kernel_part
def _energy(vector: Complexes) -> float:
    total = 0.0
    for value in vector:
        total += value.real * value.real + value.imag * value.imag
    return total
