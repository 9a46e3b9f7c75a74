"""Channels as a few plane waves, estimated from amplitudes on any probes.

This module prepares each user's samples for the search, and turns the paths that it finds into a
channel, with two measures of trust: how uncertain the channel is, and how much is unexplained.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bscontrol.estimation.pathfit import Fitting, f32, linearise, unknowns
from bscontrol.estimation.pathsearch import search
from bscontrol.estimation.samples import READ, ROUNDING, Kinds, Samples
from bscontrol.numerics.jit import kernel, kernel_part
from bscontrol.probing.codebook import Indices
from bscontrol.probing.probes import Probes, Singles
from hw_drivers.array import Complexes, Floats

_MOST_PATHS = 16
_NO_PHASES = np.empty((0, 0), np.complex128)


class Paths(NamedTuple):
    """One user's channel before calibration: gains @ steering(across, up). Strongest first."""

    table: Floats  # (L, 4): the gain's two parts, across and up

    @property
    def gains(self) -> Complexes:
        return self.table[:, 0] + 1j * self.table[:, 1]

    @property
    def across(self) -> Floats:
        return self.table[:, 2]

    @property
    def up(self) -> Floats:
        return self.table[:, 3]


class Estimate(NamedTuple):
    """One user's channel, and how far to trust it."""

    channel: Complexes  # (N,): |hᴴf|² is the SNR of the programmed beam f
    paths: Paths | None  # None from the blind estimator
    power: float  # ‖h‖²
    error: float  # the expected ‖Δh‖²/‖h‖², up to 1
    noise: float  # what the channel leaves unexplained on a probe, over the stated noise power


def estimate_paths(
    probes: Probes, samples: Samples, start: Sequence[Paths | None] | None = None, restarts: int = 0
) -> list[Estimate]:
    """Each user's channel. Paths in `start` are tried first, and kept if they fit best.

    A poor fit is searched for again up to `restarts` times. Further probes mend one more surely.
    """
    array, users = probes.array, len(samples.amplitudes)
    if samples.amplitudes.shape[1] != len(probes) or not len(probes):
        raise ValueError(f"{len(probes)} probes need a reading each, and there must be some")
    most = min(2 * array.elements // 3 + 1, _MOST_PATHS)
    if not probes.compares_phases and samples.phases is None:
        # The relative phases of paths would be guesses, which is worse than leaving them out.
        # The one path may lie on either side of the best beam.
        most, restarts = 1, max(restarts, 2)
    paths, counts = np.zeros((users, most, 4)), np.zeros(users, np.intp)
    for user, known in enumerate(start or ()):
        if known is not None:
            counts[user] = min(len(known.table), most)
            paths[user, : counts[user]] = known.table[:most]
    channels, quality = np.zeros((users, array.elements), np.complex128), np.empty((users, 3))
    _estimate(
        probes.dictionary,
        array.rows,
        restarts,
        *samples[:4],
        _NO_PHASES if samples.phases is None else samples.phases,
        paths,
        counts,
        channels,
        quality,
    )
    if probes.response is not None:
        channels *= probes.response.conj()
    lengths = counts.tolist()
    return [
        Estimate(channels[user], Paths(paths[user, : lengths[user]]), *measures)
        for user, measures in enumerate(quality.tolist())
    ]


@kernel
def _estimate(
    dictionary: Singles,
    rows: int,
    restarts: int,
    amplitudes: Floats,
    kinds: Kinds,
    habits: Floats,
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
        amplitude=vectors[0],
        slack=vectors[1],
        weight=vectors[2],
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
        found, rounding = paths[user], habits[user, ROUNDING]
        scale, readings = _load(fit, amplitudes[user], kinds[user], phases, user)
        stated = min(max(scale**-2, 1e-12), 1e6)
        most = min(max(readings // (unknowns(fit.dictionary) + 2), 1), len(found))
        known = min(counts[user], most)
        _convert(found, known, dictionary, rows, columns, scale, True)
        count, noise = search(fit, found, known, most, rounding, stated, restarts)
        error = _synthesise(fit, found, count, rows, channels[user], slopes) if count else 1.0
        power = 0.0
        for n in range(channels.shape[1]):
            channels[user, n] *= scale
            power += channels[user, n].real ** 2 + channels[user, n].imag ** 2
        _convert(found, count, dictionary, rows, columns, scale, False)
        _sort(found, count)
        counts[user] = count
        quality[user, 0], quality[user, 1], quality[user, 2] = power, error, noise * scale**2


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
) -> tuple[float, int]:
    """Scale one user's samples to a mean power of 1. Returns the scale, and a count of readings.

    An upper limit counts as a reading only beside a real one.
    """
    power, present, readings = 1e-200, 0, 0
    for p in range(len(amplitudes)):
        power += amplitudes[p] ** 2 * (1.0 if kinds[p] == READ else 0.25)
        present += amplitudes[p] > 0
        readings += kinds[p] == READ
    scale = np.sqrt(power / max(present, 1))
    for p in range(len(amplitudes)):
        fit.amplitude[p] = amplitudes[p] / scale
        fit.slack[p] = np.inf if kinds[p] == READ else 0.0
    for p in range(phases.shape[1]):
        phase = phases[user, p] if kinds[p] == READ else 0j
        fit.phase[0, p], fit.phase[1, p] = phase.real, -phase.imag  # the signal is fᴴh, not hᴴf
    return scale, min(present, 2 * readings)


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
