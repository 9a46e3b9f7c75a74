"""Kernels that decide which paths one user has.

Paths are added one at a time, each from the direction that best explains what is left, for as long
as χ² falls by more than noise would make it. Whatever the paths do not explain counts as noise,
which is measured anew after each: so early fits are not led astray by paths yet to be found, and
a wrong noise setting does little harm.
"""

import numpy as np

from bscontrol.beams.jit import kernel
from bscontrol.beams.pathfit import (
    NOISE_LIFT,
    Fitting,
    copy_paths,
    evaluate,
    f32,
    refine,
    unknowns,
)
from bscontrol.beams.probes import Singles
from hw_drivers.array import Floats

_ROUGH = 2.0  # of χ²: the tolerance of fits on the way
_MODEL_ERROR = 1e-4  # of the mean power: the least noise that is assumed
_SUSPICIOUS = 1.8  # noise this far over the stated level may be paths that were missed
_PATIENCE = 2


@kernel
def reweigh(fit: Fitting, rounding: float, noise: float) -> None:
    amplitude, weight = fit.amplitude, fit.weight
    steady, growing = f32(0.5 * noise), f32(rounding)
    for p in range(len(weight)):
        deviation = np.sqrt(steady + growing * amplitude[p] * amplitude[p])
        weight[p] = f32(1) / deviation if amplitude[p] > 0 else f32(0)


@kernel
def _measure_noise(fit: Fitting, count: int, rounding: float, stated: float, noise: float) -> float:
    """The noise power that the signal's errors show, or the stated one if they allow it."""
    amplitude, weight, slack, probes = fit.amplitude, fit.weight, fit.slack, len(fit.amplitude)
    real, imag, level = fit.signal[:probes], fit.signal[probes:], f32(noise)
    errors = roundings = expected = readings = f32(0)
    for p in range(probes):
        power = real[p] * real[p] + imag[p] * imag[p]
        error = amplitude[p] - np.sqrt(power)
        counts = f32(1) if error < slack[p] and weight[p] > 0 else f32(0)
        trust = counts * (weight[p] * weight[p] * level) ** 2
        errors += trust * error * error
        roundings += trust * amplitude[p] * amplitude[p]
        # An amplitude's squared error is all of the noise where there is no signal, else half.
        expected += trust * (f32(0.46) + f32(0.54) * level / (level + f32(25) * power))
        readings += counts
    spare = readings - unknowns(fit.dictionary) * count + 1
    if spare < 4:
        return max(stated, _MODEL_ERROR)
    measured = float((errors * readings / spare - rounding * roundings) / expected)
    plausible = min(stated, measured * (1 + 24 / np.sqrt(spare)))
    return max(measured, float(plausible), 0.1 * stated, _MODEL_ERROR)


@kernel
def _correlate(fit: Fitting, noise: float, terms: Singles, sums: Singles) -> None:
    """For each direction, the sums that give the fall in χ² from one more path there.

    In terms of power, a path of gain t·e^{jθ} lowers χ² by about 4t·|b| + 2t²·q − t⁴·f, if θ is
    the angle of b. The rows of `sums` are b's two parts, q and f.
    """
    amplitude, residual, heading, probes = fit.amplitude, fit.residual, fit.heading, len(fit.weight)
    real, imag, lift = fit.signal[:probes], fit.signal[probes:], f32(NOISE_LIFT * noise)
    weight, slack = fit.weight, fit.slack
    for p in range(probes):
        power = real[p] * real[p] + imag[p] * imag[p]
        expected = np.sqrt(power + lift)
        scale = (weight[p] / (amplitude[p] + expected)) ** 2
        excess = amplitude[p] * amplitude[p] - expected * expected
        if excess > slack[p]:  # under an upper limit, a path costs only when it fills the room
            scale, excess = f32(0.25) * scale, -excess * f32(0.25)
        terms[0, p], terms[1, p] = scale * excess * real[p], scale * excess * imag[p]
        terms[2, p], terms[3, p] = scale * (excess - power), scale
    for p in range(len(residual) - probes):
        if residual[probes + p] != 0:  # IQ is linear in the gain
            along, aside = f32(0.5) * residual[p], f32(0.5) * residual[probes + p]
            terms[0, p] = heading[0, p] * along - heading[1, p] * aside
            terms[1, p] = heading[1, p] * along + heading[0, p] * aside
            terms[2, p], terms[3, p] = f32(-0.5) * weight[p] * weight[p], 0

    table = fit.dictionary.reshape(-1, 2, probes)
    for place in range(len(table)):
        b_re = b_im = q = f = f32(0)
        for p in range(probes):
            x, y = table[place, 0, p], table[place, 1, p]
            power = x * x + y * y
            b_re += terms[0, p] * x + terms[1, p] * y
            b_im += terms[1, p] * x - terms[0, p] * y
            q += terms[2, p] * power
            f += terms[3, p] * power * power
        sums[0, place], sums[1, place], sums[2, place], sums[3, place] = b_re, b_im, q, f


@kernel
def _match(fit: Fitting, noise: float, terms: Singles, sums: Singles, path: Floats) -> float:
    """Write the most promising further path, and return the fall in χ² that it promises."""
    _correlate(fit, noise, terms, sums)
    tiny = f32(1e-12)
    for place in range(sums.shape[1]):
        b = np.sqrt(sums[0, place] ** 2 + sums[1, place] ** 2) + tiny
        q, f = sums[2, place], sums[3, place] + f32(1e-6)
        # Newton's method for f·t³ = q·t + b, from above.
        t = np.sqrt(np.sqrt(np.sqrt(np.sqrt(b / f)) * b / f)) + np.sqrt(max(q, f32(0)) / f)
        t = min(t, b / max(-q, tiny))
        for _ in range(2):
            t = (f32(2) * f * t * t * t + b) / (f32(3) * f * t * t - q)
        sums[2, place] = t
        sums[3, place] = t * (f32(4) * b + t * (f32(2) * q - t * t * f))
    best, promise = 0, f32(0)
    for place in range(sums.shape[1]):
        if sums[3, place] > promise:
            best, promise = place, sums[3, place]
    if not promise > 0:
        return 0.0
    angle = np.arctan2(sums[1, best], sums[0, best])
    path[0], path[1] = sums[2, best] * np.cos(angle), sums[2, best] * np.sin(angle)
    path[3], path[2] = divmod(best, fit.dictionary.shape[1])
    return float(promise)


@kernel
def _settle(
    fit: Fitting, paths: Floats, count: int, rounding: float, stated: float, noise: float
) -> float:
    """Refine the paths and the noise in turn, and return the noise."""
    for _ in range(4):
        refine(fit, paths, count, noise, _ROUGH)
        before, noise = noise, _measure_noise(fit, count, rounding, stated, noise)
        reweigh(fit, rounding, noise)
        if 0.5 * before < noise < 2 * before:
            break
    return noise


@kernel
def _remove_weakest(paths: Floats, count: int, rank: int) -> None:
    sort_paths(paths, count)
    for path in range(count - 1 - rank, count - 1):
        for unknown in range(4):
            paths[path, unknown] = paths[path + 1, unknown]


@kernel
def sort_paths(paths: Floats, count: int) -> None:
    """Strongest first."""
    for last in range(1, count):
        for path in range(last, 0, -1):
            a, b = paths[path - 1], paths[path]
            if a[0] ** 2 + a[1] ** 2 < b[0] ** 2 + b[1] ** 2:
                for unknown in range(4):
                    a[unknown], b[unknown] = b[unknown], a[unknown]


@kernel
def search(
    fit: Fitting, best: Floats, known: int, most: int, rounding: float, stated: float, tune: Floats
) -> tuple[int, float]:
    """Find up to `most` paths, from a start in the first `known` rows of `best`, and leave them.

    Returns their number and the noise power. `stated` is the noise power that was configured.
    """
    places = fit.dictionary.shape[0] * fit.dictionary.shape[1]
    terms, sums = np.empty((4, len(fit.weight)), f32), np.empty((4, places), f32)
    paths = np.zeros_like(best)
    threshold = 2 * np.log(places) + tune[0]
    kept, kept_noise = 0, 1.0

    for attempt in range(0 if known else 1, 2 + int(tune[2])):
        count, noise = 0, max(tune[1], stated)
        if attempt == 0:
            count = known
            copy_paths(best, paths, count)
        elif attempt > 1:
            if kept_noise < _SUSPICIOUS * stated or attempt - 2 >= kept:
                break
            copy_paths(best, paths, kept)
            _remove_weakest(paths, kept, attempt - 2)
            count, noise = kept - 1, kept_noise
        reweigh(fit, rounding, noise)
        if count:
            noise = _settle(fit, paths, count, rounding, stated, noise)
        failures, promise = 0, np.inf
        while True:
            if count:
                rival = evaluate(fit, best, kept, noise) + threshold * kept if kept else np.inf
                if evaluate(fit, paths, count, noise) + threshold * count < rival:
                    kept, kept_noise, failures = count, noise, 0
                    copy_paths(paths, best, count)
                elif count >= kept:
                    failures += 1
            else:
                evaluate(fit, paths, count, noise)
            suspicious = noise > _SUSPICIOUS * stated
            if count == most or failures > (_PATIENCE if suspicious else 0):
                break
            promise = _match(fit, noise, terms, sums, paths[count])
            if promise <= (0 if suspicious or not count else tune[3] * threshold):
                break
            count += 1
            noise = _settle(fit, paths, count, rounding, stated, noise)
    return kept, kept_noise
