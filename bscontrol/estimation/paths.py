"""Channels as a few plane waves, estimated from amplitudes on any probes.

This module prepares each user's samples for the search, and turns the paths that it finds into a
channel, with two measures of trust: how uncertain the channel is, and how much is unexplained.
"""

from collections.abc import Sequence

import numpy as np

from bscontrol.estimation.estimate import Estimate, Paths, check_sizes
from bscontrol.estimation.likelihood import Noise, f32
from bscontrol.estimation.pathfit import Fitting, linearise, unknowns
from bscontrol.estimation.pathsearch import search
from bscontrol.estimation.samples import MISSING, POWER_SHARES, READ, Kinds, Samples, interval
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.probing.codebook import Indices
from bscontrol.probing.probes import Probes, Singles
from hw_drivers.array import Complexes, Floats

_MOST_PATHS = 16
_FEW_PROBES = 24  # with no more, many directions fit about as well, and each is tried
_HIDDEN = 1.5  # the power of the paths that are missed, over the variance of a path's gain
_NO_PHASES = np.empty((0, 0), np.complex128)


def estimate_paths(
    probes: Probes, samples: Samples, start: Sequence[Estimate | None] = ()
) -> list[Estimate]:
    """Each user's channel. The paths of its `start` are tried first, and kept if they fit best."""
    check_sizes(probes, samples)
    array, users = probes.array, len(samples.amplitudes)
    most = min(2 * array.elements // 3 + 1, _MOST_PATHS)
    attempts = 12 if len(probes) <= _FEW_PROBES else 1
    if not probes.compares_phases and samples.phases is None:
        # The relative phases of paths would be guesses, which is worse than leaving them out.
        most, attempts = 1, max(attempts, 3)
    paths, counts = np.zeros((users, most, 4)), np.zeros(users, np.intp)
    for user, known in enumerate(start):
        if known is not None and known.paths is not None:
            counts[user] = min(len(known.paths.table), most)
            paths[user, : counts[user]] = known.paths.table[:most]
    channels, quality = np.zeros((users, array.elements), np.complex128), np.empty((users, 5))
    _estimate(
        probes.dictionary,
        array.rows,
        attempts,
        *samples[:4],
        _NO_PHASES if samples.phases is None else samples.phases,
        paths,
        counts,
        channels,
        quality,
    )
    if probes.response is not None:
        channels *= probes.response.conj()
    lengths, fitted = counts.tolist(), len(probes)
    estimates = []
    for user, (power, error, information, noise, pedestal) in enumerate(quality.tolist()):
        # Under a pedestal, wrong paths fit almost as well as the right ones.
        hidden = _HIDDEN * (1 + 2 * pedestal / (pedestal + power / array.elements + 1e-30))
        error += hidden * array.elements / (information * power + 1e-30)
        found = Paths(paths[user, : lengths[user]])
        estimates.append(
            Estimate(channels[user, None], found, power, min(error, 1), noise, pedestal, fitted)
        )
    return estimates


@kernel
def _estimate(
    dictionary: Singles,
    rows: int,
    attempts: int,
    amplitudes: Floats,
    kinds: Kinds,
    noises: Floats,
    runs: Indices,
    phases: Complexes,
    paths: Floats,
    counts: Indices,
    channels: Complexes,
    quality: Floats,
) -> None:
    up, across, _, probes = dictionary.shape
    room, columns = paths.shape[1], channels.shape[1] // rows
    residuals = 2 * probes if len(phases) else probes
    vectors = np.empty((11, probes), f32)
    fit = Fitting(
        dictionary=dictionary.reshape(up, across, 2 * probes),
        runs=runs,
        low=vectors[0],
        high=vectors[1],
        power=vectors[2],
        phase=vectors[3:5],
        heading=vectors[5:7],
        terms=vectors[7:],
        atoms=np.empty((room, 3, 2 * probes), f32),
        signal=np.empty(2 * probes, f32),
        residual=np.empty(residuals, f32),
        jacobian=np.empty((4 * room, residuals), f32),
        normal=np.empty((4 * room, 4 * room)),
        step=np.empty(4 * room),
        saved=np.empty((room, 4)),
        trial=np.empty((room, 4)),
        sums=np.empty((4, up * across), f32),
        between=np.empty((across * (up > 1), 2 * probes), f32),
    )
    slopes = np.empty((4 * room, 2 * channels.shape[1]), f32)
    for user in range(len(amplitudes)):
        found = paths[user]
        scale, readings, quietest = _load(fit, amplitudes[user], kinds[user], phases, user)
        unit = min(max(scale**-2, 1e-12), 1e6)
        own = Noise(noises[user, 0] * unit, noises[user, 1] * unit, noises[user, 2])
        most = min(max((readings - 4) // (unknowns(fit.dictionary) + 2), 1), len(found))
        known = min(counts[user], most)
        _convert(found, known, dictionary, rows, columns, scale, True)
        count, noise = search(fit, found, known, most, attempts, own, quietest)
        error = _synthesise(fit, found, count, rows, channels[user], slopes) if count else 1.0
        power = 0.0
        for n in range(channels.shape[1]):
            channels[user, n] *= scale
            power += channels[user, n].real ** 2 + channels[user, n].imag ** 2
        _convert(found, count, dictionary, rows, columns, scale, False)
        _sort(found, count)
        counts[user] = count
        information = 0.0
        for p in range(probes if count else 0):
            information += 0.5 * (fit.heading[0, p] ** 2 + fit.heading[1, p] ** 2) / scale**2
        quality[user, 0], quality[user, 1], quality[user, 2] = power, error, information
        quality[user, 3], quality[user, 4] = noise.noise * scale**2, noise.pedestal * scale**2


@kernel_part
def _sort(paths: Floats, count: int) -> None:
    """Strongest first."""
    for last in range(1, count):
        for path in range(last, 0, -1):
            a, b = paths[path - 1], paths[path]
            if a[0] * a[0] + a[1] * a[1] < b[0] * b[0] + b[1] * b[1]:
                for unknown in range(4):
                    a[unknown], b[unknown] = b[unknown], a[unknown]


@kernel_part
def _load(
    fit: Fitting, amplitudes: Floats, kinds: Kinds, phases: Complexes, user: int
) -> tuple[float, int, float]:
    """Scale one user's samples to a mean power of 1.

    Returns the scale, a count of readings, in which a limit counts only beside a real one, and the
    least power that was read.
    """
    power, present, readings = 1e-200, 0, 0
    for p in range(len(amplitudes)):
        power += amplitudes[p] ** 2 * POWER_SHARES[kinds[p]]
        present += kinds[p] != MISSING
        readings += kinds[p] == READ
    scale, quietest = np.sqrt(power / max(present, 1)), 1.0
    for p in range(len(amplitudes)):
        fit.low[p], fit.high[p] = interval(amplitudes[p] / scale, kinds[p])
        if kinds[p] != MISSING:
            quietest = min(quietest, fit.low[p] ** 2)
    for p in range(phases.shape[1]):
        phase = phases[user, p] if kinds[p] == READ else 0j
        fit.phase[0, p], fit.phase[1, p] = phase.real, -phase.imag  # the signal is fᴴh, not hᴴf
    return scale, min(present, 2 * readings), quietest


@kernel_part
def _convert(
    paths: Floats,
    count: int,
    dictionary: Singles,
    rows: int,
    columns: int,
    scale: float,
    to_grid: bool,
) -> None:
    """Between φ with gains at element 0, and places on the grid with scaled gains at mid-array."""
    per_across, per_up = dictionary.shape[1] / 2, dictionary.shape[0] / 2
    for path in range(count):
        across, up = paths[path, 2], paths[path, 3]
        if not to_grid:
            across, up = (across / per_across + 1) % 2 - 1, (up / per_up + 1) % 2 - 1
        turn = np.pi * (across * (columns // 2) + up * (rows // 2))
        gain = complex(paths[path, 0], paths[path, 1])
        if to_grid:
            gain *= complex(np.cos(turn), np.sin(turn)) * (1 / scale)
            across, up = across * per_across, up * per_up
        else:
            gain *= complex(np.cos(turn), -np.sin(turn)) * scale
        paths[path, 0], paths[path, 1], paths[path, 2], paths[path, 3] = (
            gain.real,
            gain.imag,
            across,
            up,
        )


@kernel_part
def _synthesise(
    fit: Fitting, paths: Floats, count: int, rows: int, channel: Complexes, slopes: Singles
) -> float:
    """Add the paths into `channel`, and return its expected relative squared error.

    With the normal matrix L·Lᵀ, and the channel's slopes D along the unknowns, that is ‖L⁻¹D‖².
    """
    elements, each = len(channel), unknowns(fit.dictionary)
    columns = elements // rows
    per_row, per_column = 2 * np.pi / fit.dictionary.shape[0], 2 * np.pi / fit.dictionary.shape[1]
    for path in range(count):
        gain = complex(paths[path, 0], paths[path, 1])
        across, up = per_column * paths[path, 2], per_row * paths[path, 3]
        onward = complex(np.cos(across), np.sin(across))
        for row in range(rows):
            turn = up * (row - rows // 2) - across * (columns // 2)
            wave = complex(np.cos(turn), np.sin(turn))
            for column in range(columns):
                n, turned = row * columns + column, 1j * gain * wave
                channel[n] += gain * wave
                moves = (
                    wave,
                    1j * wave,
                    turned * (per_column * (column - columns // 2)),
                    turned * (per_row * (row - rows // 2)),
                )
                for unknown in range(each):
                    slopes[each * path + unknown, 2 * n] = moves[unknown].real
                    slopes[each * path + unknown, 2 * n + 1] = moves[unknown].imag
                wave *= onward
    if np.isnan(linearise(fit, paths, count)):
        return 1.0

    error, power = f32(0), 1e-30
    for i in range(each * count):
        for j in range(i):
            share = f32(fit.normal[i, j])
            for n in range(2 * elements):
                slopes[i, n] -= share * slopes[j, n]
        share = f32(1 / fit.normal[i, i])
        for n in range(2 * elements):
            slopes[i, n] *= share
            error += slopes[i, n] * slopes[i, n]
    for n in range(elements):
        power += channel[n].real ** 2 + channel[n].imag ** 2
    return float(error / power) if error < power else 1.0
