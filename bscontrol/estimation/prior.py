"""Where a user's power is likely to lie, before its channel is fitted.

On any array the codebook is an orthonormal basis, so a user's readings of it are the sizes of the
channel's own coordinates. Other probes count as far as they resemble a codeword. If the array's
users are known to share a covariance, its eigenvectors are the better basis.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bscontrol.estimation.samples import MISSING, POWER_SHARES, Samples
from bscontrol.probing.codebook import dft_directions
from bscontrol.probing.probes import Probes
from hw_drivers.array import Array, Complexes, Flags, Floats

_EVERYWHERE = 0.1  # of the power is expected in any direction


class Prior(NamedTuple):
    """Each user's channel is x @ basis, with independent coordinates x."""

    basis: Complexes  # (N, N)
    variances: Floats  # (K, N)
    signals: NDArray[np.complex64]  # (N, P): what each row of the basis gives on each probe


def prior_of(probes: Probes, samples: Samples) -> Prior:
    shared = None
    if probes.typical is None:
        basis = _codewords(probes.array)
    else:
        basis, shared = _eigenvectors(probes.typical.tobytes(), probes.array.elements)
    signals = basis.astype(np.complex64) @ probes.weights.conj().T
    gains = signals.real**2 + signals.imag**2
    present = samples.kinds != MISSING
    powers = samples.amplitudes**2 * POWER_SHARES[samples.kinds]
    powers = np.maximum(powers - samples.noises[:, :2].sum(axis=1, keepdims=True), 0) + 1e-9
    powers *= present

    if shared is None:
        shape = _spectra(gains, powers, present)
    else:
        shape = np.tile(shared, (len(powers), 1))
    level = (powers.sum(axis=1) + 1e-30) / (((shape @ gains) * present).sum(axis=1) + 1e-20)
    if probes.response is not None:
        basis = basis * probes.response.conj()
    return Prior(basis, shape * level[:, None], signals)


def _spectra(gains: Floats, powers: Floats, present: Flags) -> Floats:
    likeness = (gains / gains.sum(axis=0)).T ** 3
    spectra: Floats = (powers @ likeness + 1e-30) / (present @ likeness + 1e-20)
    spectra += _EVERYWHERE * (spectra.mean(axis=1, keepdims=True) - spectra)
    return spectra


@lru_cache(maxsize=4)
def _eigenvectors(typical: bytes, elements: int) -> tuple[Complexes, Floats]:
    _, sizes, basis = np.linalg.svd(np.frombuffer(typical, np.complex128).reshape(-1, elements))
    powers = np.pad(sizes**2, (0, elements - len(sizes)))
    return basis, powers + powers.mean() / len(sizes)  # the fewer users, the more may be missing


@lru_cache(maxsize=4)
def _codewords(array: Array) -> Complexes:
    return np.asarray(array.steering(*dft_directions(array)) / np.sqrt(array.elements))
