"""Kernels that decide which paths one user has.

Paths are added one at a time, each from the direction that best explains what is left, for as long
as χ² falls by more than noise would make it. Whatever the paths do not explain counts as noise,
which is measured anew after each: so early fits are not led astray by paths yet to be found, and
a wrong noise setting does little harm.
"""

import numpy as np

from bscontrol.estimation.likelihood import NOISE_LIFT, Noise, f32, measure_noise
from bscontrol.estimation.pathfit import Fitting, copy_paths, evaluate, precision, refine, unknowns
from bscontrol.numerics.jit import kernel_part
from bscontrol.probing.probes import OVERSAMPLING, Singles
from hw_drivers.array import Floats

_ROUGH = 2.0  # of χ²: the tolerance of fits on the way
_FINE = 0.3  # and of the last
_SUSPICIOUS = 1.8  # noise this far over the receiver's own may be paths that were missed
_LEAK = 0.09  # of a path's power: what the next codeword hears of it, a quarter of a beam off
_PATIENCE = 2  # further paths tried then, though they do not pay on their own


@kernel_part
def search(
    fit: Fitting, best: Floats, known: int, most: int, attempts: int, own: Noise, quietest: float
) -> tuple[int, Noise]:
    """Write up to `most` paths into `best`. Returns their number, and the noise that they leave.

    The first `known` rows of `best` are a start, which competes with fresh searches from the
    `attempts` most promising first paths. `quietest` is the least power that was read.
    """
    paths, each = fit.trial, unknowns(fit.dictionary)
    price = 2 * np.log(fit.sums.shape[1]) - 1  # what noise gains a path, in its best direction
    first = Noise(quietest, max(0.5 * (1 - quietest), 0.01), own.scatter)
    kept, kept_noise = 0, first
    copy_paths(best, paths, known)
    for attempt in range(-1 if known else 0, attempts):
        count, noise, failures = (known if attempt < 0 else 0), first, 0
        while True:
            for _ in range(4 if count else 0):
                refine(fit, paths, count, noise, _ROUGH)
                before = noise.noise
                noise = measure_noise(fit.low, fit.high, fit.power, each * count - 1.0, own, noise)
                if 0.5 * before < noise.noise < 2 * before:
                    break
            # Fits are compared at the lower noise: at the higher, any fit looks good enough.
            lower = noise if noise.noise < kept_noise.noise else kept_noise
            rival = evaluate(fit, best, kept, lower) + price * kept if kept else np.inf
            if evaluate(fit, paths, count, lower) + price * count < rival:
                kept, kept_noise, failures = count, noise, 0
                copy_paths(paths, best, count)
            elif count >= kept:
                failures += 1

            suspicious = noise.noise > _SUSPICIOUS * own.noise
            if count == most or failures > (_PATIENCE if suspicious else 0):
                break
            if lower.noise < noise.noise:
                evaluate(fit, paths, count, noise)
            _weigh_residuals(fit, noise, noise.noise if count else 0.01)
            promise = _match(fit, paths[count], 0 if count else attempt)
            if promise <= (0.8 * price if count and not suspicious else 0.0):
                break
            count += 1
    if kept:
        cost = refine(fit, best, kept, kept_noise, _FINE)
        if most == 1:  # a path reads almost the same on either side of its codeword
            copy_paths(best, paths, 1)
            centre = fit.dictionary.shape[1] // 2 + 1
            paths[0, 2] = 2 * (2 * np.rint((best[0, 2] - centre) / 2) + centre) - best[0, 2]
            if refine(fit, paths, 1, kept_noise, _FINE) < cost:
                copy_paths(paths, best, 1)
            evaluate(fit, best, 1, kept_noise)
    return kept, kept_noise


@kernel_part
def _weigh_residuals(fit: Fitting, noise: Noise, lifting: float) -> None:
    """Set each probe's terms of the sums b (two rows), q and f that `_match` describes.

    `lifting` is the part of the noise that the new path is not asked to explain.
    """
    low, high, power, probes = fit.low, fit.high, fit.power, len(fit.low)
    real, imag = fit.signal[:probes], fit.signal[probes:]
    terms, residual, heading = fit.terms, fit.residual, fit.heading
    lift = f32(noise.pedestal + NOISE_LIFT * lifting)
    per_codeword = OVERSAMPLING if len(fit.dictionary) == 1 else OVERSAMPLING * OVERSAMPLING
    # No direction that is tried is a codeword's own, so a null beside a peak must not veto it.
    leak = f32(_LEAK * noise.noise * fit.sums.shape[1] / per_codeword)
    for p in range(probes):
        amplitude = high[p] if high[p] < np.inf else low[p]
        expected = np.sqrt(power[p] + lift)
        reach = amplitude + expected
        scale = precision(amplitude, noise) / (reach * reach + leak)
        excess = amplitude * amplitude - power[p] - lift
        if low[p] < expected and high[p] == np.inf:
            scale = f32(0)
        elif low[p] < expected < high[p]:  # a path costs only when it fills the room
            scale, excess = f32(0.25) * scale, f32(-0.25) * excess
        terms[0, p], terms[1, p] = scale * excess * real[p], scale * excess * imag[p]
        terms[2, p], terms[3, p] = scale * (excess - power[p]), scale
    for p in range(len(residual) - probes):
        if residual[probes + p] != 0:  # IQ is linear in the gain
            along, aside = f32(0.5) * residual[p], f32(0.5) * residual[probes + p]
            terms[0, p] = heading[0, p] * along - heading[1, p] * aside
            terms[1, p] = heading[1, p] * along + heading[0, p] * aside
            terms[2, p], terms[3, p] = f32(-0.5) * precision(low[p], noise), 0


@kernel_part
def _match(fit: Fitting, path: Floats, skip: int) -> float:
    """Write the best further path after `skip` others, and return the fall in χ² it promises.

    Written in powers, χ² is a polynomial in a new path's gain t·e^{jθ}. It falls by about
    4t·|b| + 2t²·q − t⁴·f when θ is the angle of b, and b, q and f are sums over the probes.
    """
    rows, columns, size = fit.dictionary.shape
    sums, tiny = fit.sums, f32(1e-12)
    for row in range(rows):
        table, above = fit.dictionary[row], fit.dictionary[(row + 1) % rows]
        if rows > 1:
            for column in range(columns):
                for i in range(size):
                    fit.between[column, i] = f32(0.5) * (table[column, i] + above[column, i])
            table = fit.between
        _correlate(table, fit.terms, sums, row * columns)

    b_re, b_im, sizes, falls = sums[0], sums[1], sums[2], sums[3]
    for place in range(len(falls)):
        b = np.sqrt(b_re[place] * b_re[place] + b_im[place] * b_im[place]) + tiny
        q, f = sizes[place], falls[place] + f32(1e-6)
        # Newton's method for f·t³ = q·t + b, from above. The nested roots stand in for ∛(b/f).
        t = np.sqrt(np.sqrt(np.sqrt(np.sqrt(b / f)) * b / f)) + np.sqrt(max(q, f32(0)) / f)
        t = min(t, b / max(-q, tiny))
        t = (f32(2) * f * t * t * t + b) / (f32(3) * f * t * t - q)
        t = (f32(2) * f * t * t * t + b) / (f32(3) * f * t * t - q)
        sizes[place], falls[place] = t, t * (f32(4) * b + t * (f32(2) * q - t * t * f))
    best, promise = 0, f32(0)
    for _ in range(skip + 1):
        promise = f32(0)
        for place in range(len(falls)):
            if falls[place] > promise:
                best, promise = place, falls[place]
        falls[best] = 0
    angle = np.arctan2(b_im[best], b_re[best])
    path[0], path[1] = sizes[best] * np.cos(angle), sizes[best] * np.sin(angle)
    path[2], path[3] = best % columns + 0.5, (best // columns + 0.5 if rows > 1 else 0.0)
    return float(promise)


@kernel_part
def _correlate(table: Singles, terms: Singles, sums: Singles, first: int) -> None:
    """The sums for one row of directions, written from place `first` on.

    The directions are halfway between the grid's. There, the mean of two entries is close to the
    spline, and no direction is a codeword's own, from which a fit could not tell which way to move.
    """
    probes = terms.shape[1]
    for left in range(len(table)):
        right = left + 1 if left + 1 < len(table) else 0
        left_re, left_im = table[left, :probes], table[left, probes:]
        right_re, right_im = table[right, :probes], table[right, probes:]
        b_re = b_im = q = f = f32(0)
        for p in range(probes):
            x, y = left_re[p] + right_re[p], left_im[p] + right_im[p]
            power = x * x + y * y
            b_re += terms[0, p] * x + terms[1, p] * y
            b_im += terms[1, p] * x - terms[0, p] * y
            q += terms[2, p] * power
            f += terms[3, p] * power * power
        place = first + left
        sums[0, place], sums[1, place] = f32(0.5) * b_re, f32(0.5) * b_im
        sums[2, place], sums[3, place] = f32(0.25) * q, f32(0.0625) * f
