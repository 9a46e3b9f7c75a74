"""e^{j2πc/2^B} for every code c, in the two forms that kernels read."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from hw_drivers.array import Complexes

Singles = NDArray[np.float32]


@cache
def phasors(bits: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi * np.arange(1 << bits) / (1 << bits)), np.complex128)


@cache
def split_phasors(bits: int) -> Singles:
    """A row of cosines and a row of sines."""
    return np.array([phasors(bits).real, phasors(bits).imag], dtype=np.float32)
