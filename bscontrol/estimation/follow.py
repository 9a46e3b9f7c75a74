"""Bring a known channel up to date from a few amplitudes.

A channel is kept as a few parts, each a vector. Motion multiplies a part by a phase ramp across
the array and by a complex gain, whatever the elements' offsets, so a part need not be a plane wave.
The probes light every user's parts at once, and the ramps and gains are fitted by Gauss-Newton,
held near their last values by a prior. Path phases can turn freely between two updates, so a poor
fit is tried again from other phases.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bscontrol.estimation.estimate import Paths
from bscontrol.estimation.likelihood import Noise, compare, f32
from bscontrol.estimation.plane_waves import energy
from bscontrol.estimation.samples import MISSING, Kinds, Samples, interval
from bscontrol.numerics.cholesky import factorise, solve
from bscontrol.numerics.jit import kernel
from hw_drivers.array import Array, Codes, Complexes, Floats

_MOST_PATHS = 6
_LEAST_REST = 0.02  # of a channel's power
_GAIN_SPREAD = 0.7  # the prior's deviation, for each component of a gain
_MOVE_SPREAD = 0.25  # and for a move, in beamwidths
_MODEL_ERROR = 0.04  # of an amplitude
_STARTS = 12
_RESTART_COST = 4.0  # of χ²: other phases must fit better by this much
_MAX_STEPS = 12


class Trail(NamedTuple):
    """One user's channel, as gains @ parts. The first parts are its `paths`, if it has any."""

    parts: Complexes  # (L, N), moved to where they are now
    gains: Complexes  # (L,): 1 at training
    paths: Floats  # (≤L, 4): as a table of Paths, with the gains at training
    unexplained: float = 0.0  # the share of the last readings' power that the fit missed
    stride: float = 0.0  # the first part's last move, in standard deviations of its estimate

    @property
    def channel(self) -> Complexes:
        return self.gains @ self.parts

    def strongest_path(self) -> Paths:
        rows = [
            [math.hypot(re, im) * abs(gain), 0.0, across, up]
            for (re, im, across, up), gain in zip(
                self.paths.tolist(), self.gains.tolist(), strict=False
            )
        ]
        return Paths(np.array([max(rows)]) if rows else self.paths)


def start_trail(
    array: Array, channel: Complexes, paths: Paths | None, response: Complexes | None
) -> Trail:
    """A channel (N,) as its strongest paths and the rest, or whole if it has no paths."""
    table = np.empty((0, 4)) if paths is None else paths.table[:_MOST_PATHS]
    kept = Paths(table)
    parts = kept.gains[:, None] * array.steering(kept.across, kept.up)
    if response is not None:
        parts *= response.conj()
    rest = channel - parts.sum(axis=0)
    if energy(rest) > _LEAST_REST * energy(channel):
        parts = np.vstack([parts, rest])
    return Trail(parts, np.ones(len(parts), np.complex128), table)


def near_probes(array: Array, trails: list[Trail], count: int) -> Codes:
    """`count` beams that each mix all the parts, and their slopes, at pseudo-random phases."""
    parts = np.vstack([trail.parts for trail in trails])
    sizes = [np.sqrt(energy(trail.parts)) for trail in trails]
    # Weak users and weak parts get more than their share, since they are the hardest to read.
    shares = np.concatenate([(size / size[0]) ** 0.25 / size / size[0] ** 0.5 for size in sizes])
    slopes = _places(array)[: _axes(array)] * (np.sqrt(3) / np.pi)
    lobes = (parts * shares[:, None]) * np.vstack([np.ones(array.elements), slopes])[:, None]
    lobes = lobes.reshape(-1, array.elements)
    return array.quantize(np.angle(_mixtures(count, len(lobes)) @ lobes))


def unknowns(array: Array, trail: Trail) -> int:
    return len(trail.parts) * (2 + _axes(array))


def follow(array: Array, trail: Trail, weights: Complexes, samples: Samples, user: int) -> Trail:
    """The trail that best explains row `user` of the samples, of programmed `weights` (P, N)."""
    if weights.shape != (samples.kinds.shape[1], array.elements):
        raise ValueError(f"every probe needs a reading, and {array.elements} weights")
    state, places = np.zeros((len(trail.parts), 4)), _places(array)
    unexplained, stride = _follow(
        trail.parts,
        trail.gains,
        places,
        _axes(array),
        weights.conj(),
        samples.amplitudes[user],
        samples.kinds[user],
        samples.noises[user],
        _mixtures(_STARTS, len(trail.parts)),
        state,
    )
    shifts, paths = state[:, 2:], trail.paths.copy()
    moves = shifts[: len(paths)] * (2 / array.columns, 2 / array.rows)
    paths[:, 2:] = (paths[:, 2:] + moves + 1) % 2 - 1
    return Trail(
        trail.parts * np.exp(1j * (shifts @ places)),
        state[:, 0] + 1j * state[:, 1],
        paths,
        unexplained,
        stride,
    )


def _axes(array: Array) -> int:
    return 2 if array.rows > 1 else 1


@lru_cache(maxsize=64)
def _places(array: Array) -> Floats:
    """The phase (2, N) that a move of one beamwidth adds, along a row and between rows."""
    row, column = np.divmod(np.arange(array.elements), array.columns)
    return np.pi * np.array(
        [(2 * column + 1) / array.columns - 1, (2 * row + 1) / array.rows - 1], np.float64
    )


@lru_cache(maxsize=64)
def _mixtures(count: int, size: int) -> Complexes:
    turns = np.random.default_rng(size).random((count, size))
    return np.asarray(np.exp(2j * np.pi * turns), np.complex128)


class _Problem(NamedTuple):
    parts: Complexes
    places: Floats
    probes: Complexes  # (P, N), conjugated
    amplitudes: Floats
    kinds: Kinds
    noise: Noise
    powers: Floats  # (P,)
    prior: Floats  # (L, 4): a state is a row (re, im, across, up) per part, moves in beamwidths
    stiffness: Floats  # (L, 4): one over the prior's variance
    jacobian: Floats  # (P, L, 4)
    residuals: Floats  # (P,)
    normal: Floats


@kernel
def _follow(
    parts: Complexes,
    gains: Complexes,
    places: Floats,
    axes: int,
    probes: Complexes,
    amplitudes: Floats,
    kinds: Kinds,
    own: Floats,
    turns: Complexes,
    best: Floats,
) -> tuple[float, float]:
    count, readings = len(parts), max((kinds != MISSING).sum(), 1)
    problem = _Problem(
        parts,
        places,
        probes,
        amplitudes,
        kinds,
        Noise(own[0], own[1], own[2] + _MODEL_ERROR**2),
        np.empty(len(probes)),
        np.zeros((count, 4)),
        np.empty((count, 4)),
        np.empty((len(probes), count, 4)),
        np.empty(len(probes)),
        np.empty((4 * count, 4 * count)),
    )
    problem.stiffness[:, :2] = _GAIN_SPREAD**-2
    problem.stiffness[:, 2:] = _MOVE_SPREAD**-2
    least, unexplained, stride = np.inf, np.inf, 0.0
    for start in range(len(turns) if count > 1 else 1):
        for part in range(count):
            gain = gains[part] * (turns[start, part] if start else 1)
            problem.prior[part, 0], problem.prior[part, 1] = gain.real, gain.imag
        state = problem.prior.copy()
        cost = _descend(problem, state) + (_RESTART_COST if start else 0)
        if cost < least:
            least, unexplained = cost, _unexplained(problem)
            best[:], stride = state, _stride(problem, state, axes)
        if least < readings:
            break
    return unexplained, stride


@kernel
def _descend(problem: _Problem, state: Floats) -> float:
    """Move the state to a minimum of χ² plus the prior's cost, and return that."""
    cost = _evaluate(problem, state)
    for _ in range(_MAX_STEPS):
        step = _step(problem, state)
        for length in (1.0, 0.3, 0.1, 0.0):
            trial = _evaluate(problem, state + length * step)
            if trial < cost:
                break
        state += length * step
        cost, gain = trial, cost - trial
        if not gain > 0.2:
            break
    return cost


@kernel
def _evaluate(problem: _Problem, state: Floats) -> float:
    """Set the weighted residuals and their Jacobian, and return the cost."""
    parts, places, probes, jacobian = (
        problem.parts,
        problem.places,
        problem.probes,
        problem.jacobian,
    )
    count, elements = parts.shape
    responses = np.empty((len(probes), count, 3), np.complex128)
    moved = np.empty(elements, np.complex128)
    for part in range(count):
        for n in range(elements):
            turn = state[part, 2] * places[0, n] + state[part, 3] * places[1, n]
            moved[n] = parts[part, n] * complex(np.cos(turn), np.sin(turn))
        for p in range(len(probes)):
            value, across, up = 0j, 0j, 0j
            for n in range(elements):
                term = moved[n] * probes[p, n]
                value += term
                across += complex(term.real * places[0, n], term.imag * places[0, n])
                up += complex(term.real * places[1, n], term.imag * places[1, n])
            responses[p, part, 0], responses[p, part, 1], responses[p, part, 2] = value, across, up

    for p in range(len(probes)):
        signal = 0j
        for part in range(count):
            signal += complex(state[part, 0], state[part, 1]) * responses[p, part, 0]
        problem.powers[p] = signal.real**2 + signal.imag**2
        low, high = interval(problem.amplitudes[p], problem.kinds[p])
        residual, slope = compare(f32(low), f32(high), f32(problem.powers[p]), problem.noise)
        problem.residuals[p] = residual
        heading = signal.conjugate() * (2 * slope)
        for part in range(count):
            along = heading * responses[p, part, 0]
            turned = heading * complex(state[part, 0], state[part, 1])
            jacobian[p, part, 0], jacobian[p, part, 1] = along.real, -along.imag
            jacobian[p, part, 2] = -(turned * responses[p, part, 1]).imag
            jacobian[p, part, 3] = -(turned * responses[p, part, 2]).imag
    prior = (problem.stiffness * (state - problem.prior) ** 2).sum()
    return float((problem.residuals**2).sum() + prior)


@kernel
def _step(problem: _Problem, state: Floats) -> Floats:
    """The Gauss-Newton step. Leaves the normal matrix's factor in the problem."""
    size, normal = state.size, problem.normal
    jacobian, stiffness = problem.jacobian.reshape(-1, size), problem.stiffness.reshape(size)
    step = stiffness * (problem.prior - state).reshape(size)
    normal[:] = 0
    for i in range(size):
        normal[i, i] = stiffness[i]
        for p in range(len(jacobian)):
            step[i] += jacobian[p, i] * problem.residuals[p]
            for j in range(i + 1):
                normal[i, j] += jacobian[p, i] * jacobian[p, j]
    if factorise(normal, size):
        solve(normal, size, step)
    else:
        step[:] = 0
    return step.reshape(state.shape)


@kernel
def _stride(problem: _Problem, state: Floats, axes: int) -> float:
    stride = 0.0
    for axis in range(2, 2 + axes):
        unit = np.zeros(state.size)
        unit[axis] = 1
        stride += state[0, axis] ** 2 / solve(problem.normal, state.size, unit)
    return float(np.sqrt(stride))


@kernel
def _unexplained(problem: _Problem) -> float:
    missed, power = 0.0, 1e-30
    for p in range(len(problem.powers)):
        low, high = interval(problem.amplitudes[p], problem.kinds[p])
        expected = np.sqrt(problem.powers[p] + problem.noise.pedestal + 0.7 * problem.noise.noise)
        if problem.kinds[p] != MISSING:
            missed += (min(max(expected, low), high) - expected) ** 2 - problem.noise.noise
            power += problem.amplitudes[p] ** 2
    return missed / power
