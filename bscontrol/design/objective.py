"""What a beam is worth to a user.

A user is a channel h, or the rows hᵢ of a factor of its covariance R = Σ hᵢhᵢᴴ. Its SNR on the
weights f is Σ |hᵢᴴf|². So `channels` is (K, N) or (K, r, N), and rows of zeros are padding.
"""

from collections.abc import Sequence

import numpy as np

from hw_drivers.array import Array, Codes, Complexes, Floats


def snrs(array: Array, channels: Complexes, codes: Codes) -> Floats:
    """Each user's linear SNR: (K,) on one beam (N,), or (C, K) on several (C, N)."""
    weights = array.weights(codes)
    heard = np.vecdot(weights[..., None, None, :], as_factors(channels, array.elements))
    return np.asarray(np.vecdot(heard, heard).real)


def stack_factors(factors: Sequence[Complexes]) -> Complexes:
    """One or more users, each a channel (N,) or a factor (rₖ, N), padded to (K, r, N)."""
    if len({factor.shape for factor in factors}) == 1:
        return np.array(factors, np.complex128).reshape(len(factors), -1, factors[0].shape[-1])
    users = [np.atleast_2d(factor) for factor in factors]
    stacked = np.zeros((len(users), max(map(len, users)), users[0].shape[1]), np.complex128)
    for place, rows in zip(stacked, users, strict=True):
        place[: len(rows)] = rows
    return stacked


def as_factors(channels: Complexes, elements: int | None = None) -> Complexes:
    """Either shape as a contiguous (K, r, N), or a ValueError."""
    channels = np.ascontiguousarray(channels, np.complex128)
    if channels.ndim not in (2, 3) or elements not in (None, channels.shape[-1]):
        size = elements or "elements"
        raise ValueError(
            f"channels must have shape (users, {size}) or (users, rank, {size}),"
            f" not {channels.shape}"
        )
    return channels if channels.ndim == 3 else channels[:, None]
