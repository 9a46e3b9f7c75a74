"""Kernels that fit a given set of paths to one user's samples.

A path is a row (re, im, across, up): its gain, and its direction in steps of the dictionary's grid.
Paths give each probe a signal z, whose power the likelihood compares with the reading. With IQ,
each probe has a second residual, at right angles to its sample. Amplitudes are scaled to a mean
power of 1, so single precision is enough.
"""

from typing import NamedTuple

import numpy as np

from bscontrol.estimation.likelihood import Noise, compare, f32
from bscontrol.numerics.cholesky import factorise, solve
from bscontrol.numerics.jit import kernel_part
from bscontrol.probing.codebook import Indices
from bscontrol.probing.probes import OVERSAMPLING, Singles
from hw_drivers.array import Floats

_MAX_MOVE = 0.4 * OVERSAMPLING  # grid points in one step
_MAX_STEPS = 12


class Fitting(NamedTuple):
    """One user's samples, and the state of the fit. An axis of 2 is (real, imaginary)."""

    dictionary: Singles  # (up, across, 2·P)
    runs: Indices
    low: Singles  # (P,): the least amplitude that each sample allows
    high: Singles  # (P,): and the most
    phase: Singles  # (2, P): of the IQ sample; 0 without one
    power: Singles  # (P,): |z|²
    atoms: Singles  # (L, 3, 2·P): each path's response, and its slopes across and up
    signal: Singles  # (2·P,)
    heading: Singles  # (2, P): the direction in which z lowers the residual, and how fast
    residual: Singles  # (P,), or (2·P,) with IQ; weighted
    jacobian: Singles  # (4·L, as many as residuals)
    normal: Floats  # (4·L, 4·L): the normal matrix's Cholesky factor
    step: Floats  # (4·L,)
    saved: Floats  # (L, 4): the paths before a step
    trial: Floats  # (L, 4): the paths that the search is working on
    terms: Singles  # (4, P), sums (4, directions) and between (across, 2·P): the search's room
    sums: Singles
    between: Singles


@kernel_part
def unknowns(dictionary: Singles) -> int:
    """How many numbers describe a path."""
    return 3 if len(dictionary) == 1 else 4


@kernel_part
def _spline(t: float) -> tuple[tuple[f32, f32, f32, f32], tuple[f32, f32, f32, f32]]:
    """The cubic B-spline's four weights at a fraction t between grid points, and their slopes."""
    s = 1 - t
    first, last = s * s * s / 6, t * t * t / 6
    second, third = 2 / 3 - t * t + 3 * last, 2 / 3 - s * s + 3 * first
    return (f32(first), f32(second), f32(third), f32(last)), (
        f32(-s * s / 2),
        f32(t * (1.5 * t - 2)),
        f32(s * (2 - 1.5 * s)),
        f32(t * t / 2),
    )


@kernel_part
def _interpolate(dictionary: Singles, across: float, up: float, atom: Singles) -> None:
    rows, columns, size = dictionary.shape
    left, below = int(np.floor(across)), int(np.floor(up))
    (w0, w1, w2, w3), (d0, d1, d2, d3) = _spline(across - left)
    c0, c1, c2, c3 = (
        (left - 1) % columns,
        left % columns,
        (left + 1) % columns,
        (left + 2) % columns,
    )
    if rows == 1:
        for i in range(size):
            a, b = dictionary[0, c0, i], dictionary[0, c1, i]
            c, d = dictionary[0, c2, i], dictionary[0, c3, i]
            atom[0, i] = w0 * a + w1 * b + w2 * c + w3 * d
            atom[1, i] = d0 * a + d1 * b + d2 * c + d3 * d
        return
    heights, rises = _spline(up - below)
    for i in range(size):
        atom[0, i] = atom[1, i] = atom[2, i] = 0
    for tap in range(4):
        row, height, rise = (below - 1 + tap) % rows, heights[tap], rises[tap]
        for i in range(size):
            a, b = dictionary[row, c0, i], dictionary[row, c1, i]
            c, d = dictionary[row, c2, i], dictionary[row, c3, i]
            value = w0 * a + w1 * b + w2 * c + w3 * d
            atom[0, i] += height * value
            atom[1, i] += height * (d0 * a + d1 * b + d2 * c + d3 * d)
            atom[2, i] += rise * value


@kernel_part
def evaluate(fit: Fitting, paths: Floats, count: int, noise: Noise) -> float:
    """Bring the state in line with the first `count` paths, and return their χ²."""
    signal, atoms, probes = fit.signal, fit.atoms, len(fit.low)
    for row in range(len(signal)):
        signal[row] = 0
    prior = 0.0  # keeps close paths from growing huge and cancelling
    for path in range(count):
        _interpolate(fit.dictionary, paths[path, 2], paths[path, 3], atoms[path])
        re, im = f32(paths[path, 0]), f32(paths[path, 1])
        prior += paths[path, 0] ** 2 + paths[path, 1] ** 2
        real, imag = atoms[path, 0, :probes], atoms[path, 0, probes:]
        signal_re, signal_im = signal[:probes], signal[probes:]
        for p in range(probes):
            signal_re[p] += re * real[p] - im * imag[p]
            signal_im[p] += re * imag[p] + im * real[p]
    _compare_amplitudes(fit, noise)
    if len(fit.residual) > probes:
        _compare_phases(fit, noise)
    total = f32(0)
    for row in range(len(fit.residual)):
        total += fit.residual[row] * fit.residual[row]
    return prior + float(total)


@kernel_part
def _compare_amplitudes(fit: Fitting, noise: Noise) -> None:
    low, high, power, probes = fit.low, fit.high, fit.power, len(fit.low)
    real, imag = fit.signal[:probes], fit.signal[probes:]
    residual, east, north = fit.residual, fit.heading[0], fit.heading[1]
    for p in range(probes):
        power[p] = real[p] * real[p] + imag[p] * imag[p]
    for p in range(probes):
        residual[p], east[p] = compare(low[p], high[p], power[p], noise)
    for p in range(probes):
        slope = f32(2) * east[p]
        east[p], north[p] = slope * real[p], slope * imag[p]


@kernel_part
def precision(amplitude: f32, noise: Noise) -> f32:
    """One over the variance of an amplitude that is as it should be."""
    return f32(1) / (f32(0.5 * noise.noise) + f32(noise.scatter) * amplitude * amplitude)


@kernel_part
def _compare_phases(fit: Fitting, noise: Noise) -> None:
    """Turn each run's IQ samples to meet the signal, and use them in place of amplitudes."""
    phase, signal, amplitude, probes = fit.phase, fit.signal, fit.low, len(fit.low)
    for run in range(len(fit.runs) - 1):
        turn = 0j
        for p in range(fit.runs[run], fit.runs[run + 1]):
            sample = complex(phase[0, p], -phase[1, p]) * amplitude[p]
            turn += sample * precision(amplitude[p], noise) * complex(signal[p], signal[probes + p])
        size = np.sqrt(turn.real**2 + turn.imag**2)
        for p in range(fit.runs[run], fit.runs[run + 1]):
            fit.residual[probes + p] = 0
            if size > 0 and (phase[0, p] != 0 or phase[1, p] != 0):
                weight = np.sqrt(precision(amplitude[p], noise))
                heading = complex(phase[0, p], phase[1, p]) * turn * (weight / size)
                seen = heading.conjugate() * complex(signal[p], signal[probes + p])
                fit.heading[0, p], fit.heading[1, p] = heading.real, heading.imag
                fit.residual[p] = weight * amplitude[p] - seen.real
                fit.residual[probes + p] = -seen.imag


@kernel_part
def _differentiate(fit: Fitting, paths: Floats, count: int) -> None:
    """Fill the Jacobian of the amplitudes, and with IQ of the parts at right angles too."""
    probes, each = len(fit.low), unknowns(fit.dictionary)
    east, north, atoms, jacobian = fit.heading[0], fit.heading[1], fit.atoms, fit.jacobian
    for path in range(count):
        for unknown in range(each):
            re, im = f32(paths[path, 0]), f32(paths[path, 1])
            if unknown < 2:
                re, im = f32(1 - unknown), f32(unknown)
            atom, row = atoms[path, max(unknown - 1, 0)], jacobian[each * path + unknown]
            real, imag, sideways = atom[:probes], atom[probes:], row[probes:]
            for p in range(probes):
                x, y = re * real[p] - im * imag[p], re * imag[p] + im * real[p]
                row[p] = east[p] * x + north[p] * y
            for p in range(len(sideways)):
                x, y = re * real[p] - im * imag[p], re * imag[p] + im * real[p]
                sideways[p] = east[p] * y - north[p] * x
    if len(fit.residual) > probes:
        for row in range(each * count):
            _forget_run_phases(fit, jacobian[row, probes:])


@kernel_part
def _forget_run_phases(fit: Fitting, slopes: Singles) -> None:
    """Remove from a Jacobian row what turning a whole run would explain as well."""
    phase, heading, signal, probes = fit.phase, fit.heading, fit.signal, len(slopes)
    for run in range(len(fit.runs) - 1):
        shared, norm = 0.0, 1e-30
        for p in range(fit.runs[run], fit.runs[run + 1]):
            if phase[0, p] != 0 or phase[1, p] != 0:
                lever = heading[0, p] * signal[p] + heading[1, p] * signal[probes + p]
                shared, norm = shared + lever * slopes[p], norm + lever * lever
        for p in range(fit.runs[run], fit.runs[run + 1]):
            lever = heading[0, p] * signal[p] + heading[1, p] * signal[probes + p]
            has_phase = phase[0, p] != 0 or phase[1, p] != 0
            slopes[p] = slopes[p] - lever * shared / norm if has_phase else 0.0


@kernel_part
def linearise(fit: Fitting, paths: Floats, count: int) -> float:
    """Set the Gauss-Newton step and the normal matrix's factor. Returns the χ² that it promises."""
    _differentiate(fit, paths, count)
    jacobian, residual, normal, step = fit.jacobian, fit.residual, fit.normal, fit.step
    each = unknowns(fit.dictionary)
    size, power = each * count, 1e-30
    for i in range(size):
        for j in range(i + 1):
            total = f32(0)
            for row in range(len(residual)):
                total += jacobian[i, row] * jacobian[j, row]
            normal[i, j] = total
        total = f32(0)
        for row in range(len(residual)):
            total += jacobian[i, row] * residual[row]
        step[i] = total
        normal[i, i] = normal[i, i] * (1 + 1e-5) + 1
    for path in range(count):
        step[each * path] -= paths[path, 0]
        step[each * path + 1] -= paths[path, 1]
        power += paths[path, 0] ** 2 + paths[path, 1] ** 2

    # No reading depends on the paths' common phase, so it is held where it is.
    stiffness = (normal[0, 0] + normal[1, 1]) / power
    for path in range(count):
        for other in range(path + 1):
            i, j = each * path, each * other
            normal[i, j] += stiffness * paths[path, 1] * paths[other, 1]
            normal[i + 1, j] -= stiffness * paths[path, 0] * paths[other, 1]
            normal[i, j + 1] -= stiffness * paths[path, 1] * paths[other, 0]
            normal[i + 1, j + 1] += stiffness * paths[path, 0] * paths[other, 0]
    return solve(normal, size, step) if factorise(normal, size) else np.nan


@kernel_part
def refine(fit: Fitting, paths: Floats, count: int, noise: Noise, tolerance: float) -> float:
    """Move the paths until a step would lower χ² by less than `tolerance`. Returns χ²."""
    each, step, saved = unknowns(fit.dictionary), fit.step, fit.saved
    cost = evaluate(fit, paths, count, noise)
    for _ in range(_MAX_STEPS):
        if not linearise(fit, paths, count) > tolerance:
            break
        copy_paths(paths, saved, count)
        length, trial = 1.0, np.inf
        while length > 0.02 and not trial < cost:
            for path in range(count):
                for unknown in range(each):
                    move = min(max(step[each * path + unknown], -_MAX_MOVE), _MAX_MOVE)
                    paths[path, unknown] = saved[path, unknown] + length * move
            trial, length = evaluate(fit, paths, count, noise), length * 0.35
        if not trial < cost:
            copy_paths(saved, paths, count)
            return evaluate(fit, paths, count, noise)
        cost, gain = trial, cost - trial
        if gain < tolerance:
            break
    return cost


@kernel_part
def copy_paths(source: Floats, target: Floats, count: int) -> None:
    for path in range(count):
        for unknown in range(4):
            target[path, unknown] = source[path, unknown]
