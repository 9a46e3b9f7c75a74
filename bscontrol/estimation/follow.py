"""Fit the parts of known channels to a few amplitudes, on an array with a regular grid.

Motion multiplies a part by a phase ramp across the array and by a complex gain, whatever the
elements' offsets, so a part need not be a plane wave. The ramps and gains are fitted by
Gauss-Newton, held near what is expected by a prior. Path phases can turn freely between two
updates, so a poor fit is tried again from other phases. `trails` is the way in.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.estimation.likelihood import Noise, compare, expected_amplitude, f32
from bscontrol.estimation.samples import MISSING, Kinds, interval
from bscontrol.numerics.cholesky import factorise, solve
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.numerics.phasors import Singles
from bscontrol.probing.codebook import Indices
from hw_drivers.array import Complexes, Floats

STARTS = 12
FINDINGS = 8
_POWER, _ERROR, _UNEXPLAINED, _BEFORE, _STRIDE, _MOVE, _ACROSS, _UP = range(FINDINGS)

_MODEL_ERROR = 0.04  # of an amplitude
_RESTART_COST = 4.0  # of χ²: other phases must fit better by this much
_MAX_STEPS = 12


class _Problem(NamedTuple):
    """One user's. A state has a row (re, im, across, up) for each part; moves are beamwidths."""

    parts: Complexes  # (L, N)
    rank: int  # 1: the parts add as fields
    places: Singles
    columns: int
    probes: Singles  # (2, P, N)
    amplitudes: Floats
    kinds: Kinds
    noise: Noise
    spreads: tuple[float, float]  # of a move, and of a gain
    prior: Floats  # (L, 4)
    moved: Singles  # (2, N)
    responses: Complexes  # (P, L, 3): each part's, and its slopes
    powers: Floats  # (P,)
    residuals: Floats
    jacobian: Floats  # (4·L, P)
    normal: Floats


@kernel
def follow_parts(
    parts: Complexes,
    sizes: Indices,
    places: Singles,
    columns: int,
    probes: Singles,
    amplitudes: Floats,
    kinds: Kinds,
    given: Floats,
    turns: NDArray[np.complex64],
    factors: Complexes,
    tables: Floats,
    findings: Floats,
) -> None:
    """`given` has each user's `Noise`, its `Move` and the lead. The last three are written.

    `factors` (2, K, L, N) gets each channel as it is, and as it will be.
    """
    room, readings = parts.shape[1], probes.shape[1]
    states, vectors = np.empty((4, room, 4)), np.empty((2, readings))
    moved = np.empty((2, parts.shape[2]), f32)
    responses = np.empty((readings, room, 3), np.complex128)
    jacobian, normal = np.empty((4 * room, readings)), np.empty((4 * room, 4 * room))
    step = np.empty(4 * room)
    state, trial, best = states[0], states[1], states[2]
    for user in range(len(parts)):
        rank, paths, count = sizes[user, 0], sizes[user, 1], sizes[user, 2]
        own, found, leaders = given[user], findings[user], 1 if paths else count
        problem = _Problem(
            parts[user, :count],
            rank,
            places,
            columns,
            probes,
            amplitudes[user],
            kinds[user],
            Noise(own[0], own[1], own[2] + _MODEL_ERROR**2),
            (own[3], own[6]),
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
                gain = complex(turns[start, part]) if start else 1 + 0j
                state[part, 0], state[part, 1] = gain.real, gain.imag
                state[part, 2] = state[part, 3] = 0.0
            _walk(state, leaders, own[4], own[5], places)
            _copy(state, problem.prior, count)
            cost = _evaluate(problem, state)
            if not start:
                found[_BEFORE] = _unexplained(problem, own[2])
            cost = _descend(problem, state, trial, step, cost) + (_RESTART_COST if start else 0)
            if cost < least or not start:
                least, found[_UNEXPLAINED] = cost, _unexplained(problem, own[2])
                _copy(state, best, count)
                found[_ERROR], found[_STRIDE] = _trust(problem, state, step)
            if least <= present:
                break
        found[_MOVE] = np.sqrt(best[0, 2] ** 2 + best[0, 3] ** 2)
        found[_ACROSS], found[_UP] = (own[4] + best[0, 2]) / 2, (own[5] + best[0, 3]) / 2
        found[_POWER] = _put_together(problem, best, factors[0, user])
        _move_paths(tables[user], paths, best, places, columns)
        _walk(best, leaders, own[7] * found[_ACROSS], own[7] * found[_UP], places)
        _put_together(problem, best, factors[1, user])


@kernel_part
def _walk(state: Floats, parts: int, across: float, up: float, places: Singles) -> None:
    """Move the first parts on. Each keeps its phase at the first element, as a path's gain does."""
    for part in range(parts):
        gain = complex(state[part, 0], state[part, 1])
        gain *= phasor(-across * places[0, 0] - up * places[1, 0])
        state[part, 0], state[part, 1] = gain.real, gain.imag
        state[part, 2] += across
        state[part, 3] += up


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
    _ramp(problem, part, across, up)
    for p in range(probes.shape[1]):
        a = b = c = d = e = f = f32(0)
        for n in range(places.shape[1]):
            re = moved[0, n] * probes[0, p, n] + moved[1, n] * probes[1, p, n]
            im = moved[1, n] * probes[0, p, n] - moved[0, n] * probes[1, p, n]
            a, c, e = a + re, c + re * places[0, n], e + re * places[1, n]
            b, d, f = b + im, d + im * places[0, n], f + im * places[1, n]
        found = problem.responses[p, part]
        found[0], found[1], found[2] = complex(a, b), complex(c, d), complex(e, f)


@kernel_part
def _ramp(problem: _Problem, part: int, across: float, up: float) -> None:
    """Set `moved`. Multiplying along a row is many times quicker than a sine for each element."""
    places, columns = problem.places, problem.columns
    onward = phasor(2 * np.pi * across / columns)
    for first in range(0, places.shape[1], columns):
        turn = phasor(across * places[0, 0] + up * places[1, first])
        for n in range(first, first + columns):
            value, turn = problem.parts[part, n] * turn, turn * onward
            problem.moved[0, n], problem.moved[1, n] = value.real, value.imag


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
def _put_together(problem: _Problem, state: Floats, factor: Complexes) -> float:
    """Set the factor's rows, and return its power."""
    power = 0.0
    for part in range(len(problem.parts)):
        gain, row = complex(state[part, 0], state[part, 1]), min(part, problem.rank - 1)
        _ramp(problem, part, state[part, 2], state[part, 3])
        for n in range(factor.shape[1]):
            value = gain * complex(problem.moved[0, n], problem.moved[1, n])
            factor[row, n] = value if row == part else factor[row, n] + value
    for row in range(problem.rank):
        power += power_of(factor[row])
    return power


@kernel_part
def _move_paths(table: Floats, paths: int, state: Floats, places: Singles, columns: int) -> None:
    for path in range(paths):
        row, (re, im, across, up) = table[path], state[path]
        gain = complex(row[0], row[1]) * complex(re, im)
        gain *= phasor(across * places[0, 0] + up * places[1, 0])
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
    spread = problem.spreads[1] if unknown < 2 else problem.spreads[0]
    return 1 / (spread * spread)


@kernel_part
def _copy(source: Floats, target: Floats, rows: int) -> None:
    for i in range(4 * rows):
        target[i // 4, i % 4] = source[i // 4, i % 4]


@kernel_part
def phasor(turn: float) -> complex:
    return complex(np.cos(turn), np.sin(turn))


@kernel_part
def power_of(vector: Complexes) -> float:
    total = 0.0
    for value in vector:
        total += value.real * value.real + value.imag * value.imag
    return total
