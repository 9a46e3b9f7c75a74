"""Arrays, groups and scores that the tests of the paper's mathematics share."""

import numpy as np
from hypothesis import strategies as st

from bscontrol.design.objective import snrs, stack_factors
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal, paper_channels

seeds = st.integers(0, 2**32 - 1)
linear_arrays = st.builds(Array, st.integers(2, 70), st.integers(1, 10))
planar_arrays = st.builds(
    lambda rows, columns, bits: Array(rows * columns, bits, rows=rows),
    st.integers(2, 8),
    st.integers(1, 8),
    st.integers(1, 10),
)
arrays = linear_arrays | planar_arrays


def groups(array, users, count, seed=0):
    rng = np.random.default_rng(seed)
    return [paper_channels(array, users, rng).channels for _ in range(count)]


def spread_users(array, users, rank, rng):
    """Each has up to `rank` paths that add in power."""
    ranks = [rank, *rng.integers(1, rank + 1, users - 1)]
    return stack_factors(
        [complex_normal(rng, (r, 1)) * array.steering(rng.uniform(-1, 1, r)) for r in ranks]
    )


def clustered_users(array, users, lobes, rng):
    """Single paths within 10 dB of each other, each near one of a few directions."""
    directions = rng.choice(rng.uniform(-1, 1, lobes), users) + rng.normal(0, 0.006, users)
    return array.steering(directions) * 10 ** (rng.uniform(-5, 5, (users, 1)) / 20)


def least_snr(array, channels, codes):
    return snrs(array, channels, codes).min()


def assert_valid(array, codes):
    assert codes.dtype == np.int16
    assert codes.shape == (array.elements,)
    assert 0 <= codes.min() <= codes.max() < array.levels


def u(elements, direction):
    """The paper's steering vector."""
    return np.exp(1j * np.pi * direction * np.arange(elements)) / np.sqrt(elements)
