"""The elements' response, from the channels of users at known directions.

Taking the direct path's steering out of a user's channel leaves its *view* of the response: the
response itself, times a ripple from that user's reflections. A reflection is one frequency across
the array and differs from user to user, so the views are averaged frequency by frequency, each
weighted against its own ripple there. Ripple is told from offsets because it moves the amplitude
as much as the phase.
"""

from collections.abc import Sequence

import numpy as np

from bscontrol.estimation.estimate import Estimate
from bscontrol.estimation.plane_waves import energy, strongest_wave
from hw_drivers.array import Array, Complexes, Floats

_GAIN_VARIANCE = 0.05  # of amplitudes 2 dB apart: more unevenness is put down to reflections


def views_of(array: Array, channels: Complexes, directions: Floats) -> Complexes:
    """Views (K, N) of mean power 1, from channels (K, N) and their direct paths' φ (K, 2)."""
    views = channels.conj() * array.steering(*directions.T)
    return views / np.sqrt(energy(views) / array.elements + 1e-300)[:, None]


def compare_views(array: Array, view: Complexes, other: Complexes) -> tuple[Floats, float]:
    """The ramp (2,), as φ, that best turns `other` into `view`, and the power share it explains."""
    ramp, explained = strongest_wave(array, view, other)
    return ramp, float(energy(explained) / energy(view))


def merge_views(array: Array, views: Complexes, errors: Floats) -> tuple[Complexes, float]:
    """The response (N,), and the expected error of its phases in radians.

    `errors` (K,) are the views' relative squared errors from noise. Stated angles are never exact,
    so the views are first turned to their mean ramp.
    """
    ripple = np.abs(_spectra(array, np.abs(views) - np.abs(views).mean(axis=1, keepdims=True))) ** 2
    trust = 1 / (errors + 2 * ripple.sum(axis=1) + 1e-6)
    best = views[trust.argmax()]
    ramps = np.array([compare_views(array, view, best)[0] for view in views])
    views = views * array.steering(*(ramps.mean(axis=0) - ramps).T)
    views *= np.exp(-1j * np.angle(views @ views[trust.argmax()].conj()))[:, None]

    # With the offsets taken out, each reflection is a narrow peak of the spectrum.
    phases = np.exp(1j * np.angle(trust @ views))
    spectra = _spectra(array, views * phases.conj())
    weights = 1 / ((errors[:, None] + 1e-6) / array.elements + ripple)
    weights /= weights.sum(axis=0)
    merged = (weights * spectra).sum(axis=0)

    if len(views) > 1:
        variance = (weights * np.abs(spectra - merged) ** 2).sum() / (len(views) - 1) / 2
    else:  # unequal elements raise the whole spectrum, and reflections stand out of it
        floor = min(float(np.median(ripple)), _GAIN_VARIANCE / array.elements)
        variance = np.maximum(ripple - floor, 0).sum()
    variance = max(variance, 0.5 / (1 / (errors + 1e-12)).sum())
    response = np.fft.ifft2(merged.reshape(array.rows, -1), norm="forward").ravel() * phases
    return response, float(np.sqrt(variance))


def unevenness(channel: Complexes | Floats, response: Complexes | None = None) -> float:
    """The share of the power that lies in differences of amplitude between elements."""
    sizes = np.abs(channel)
    gains = np.ones(len(channel)) if response is None else np.abs(response)
    return float(1 - (sizes @ gains) ** 2 / ((sizes @ sizes) * (gains @ gains)))


def element_powers(estimates: Sequence[Estimate]) -> Floats:
    """What each element (N,) delivers, over several users. The surer estimates count for more."""
    powers = [energy(each.factor.T) / each.power for each in estimates]
    return np.average(powers, 0, [1 / (each.error + 0.02) for each in estimates])


def share_gains(channels: Complexes) -> bool:
    """Whether the same elements are the strong ones for all of the channels (K, N)."""
    if len(channels) < 2:
        return False
    sizes = np.abs(channels) - np.abs(channels).mean(axis=1, keepdims=True)
    sizes /= np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-300
    likeness = (sizes @ sizes.T)[np.triu_indices(len(sizes), 1)]
    return bool(likeness.mean() > max(0.25, 2 / np.sqrt(likeness.size * sizes.shape[1])))


def _spectra(array: Array, vectors: Complexes | Floats) -> Complexes:
    grids = vectors.reshape(-1, array.rows, array.columns)
    return np.fft.fft2(grids, norm="forward").reshape(vectors.shape)
