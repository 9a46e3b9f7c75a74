from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design.subarray import design_subarray
from bscontrol.probing.codebook import dft_directions
from hw_drivers.array import Array
from tests.design.paper_cases import arrays, assert_valid, least_snr, seeds


class Equations:
    """The paper's beam for given phase factors, where its rounding rule needs no repair."""

    def __init__(self, array, directions, gains, factor_bits):
        self.array, order = array, np.argsort(directions)
        self.channels = gains[:, None] * array.steering(directions)
        shares = array.elements / gains[order] / (1 / gains).sum()
        self.sizes = np.round(shares).astype(int)
        self.sizes[-1] = array.elements - self.sizes[:-1].sum()
        phases = [
            np.pi * np.arange(n) * d for n, d in zip(self.sizes, directions[order], strict=True)
        ]
        self.steered = array.quantize(np.concatenate(phases))
        self.factors = np.pi * (-1 + (2 * np.arange(1, 2**factor_bits + 1) - 1) / 2**factor_bits)

    def beam(self, thetas):
        turns = np.repeat(self.array.quantize([0, *thetas]), self.sizes)
        return (self.steered + turns) % self.array.levels

    def least(self, thetas):
        return least_snr(self.array, self.channels, self.beam(thetas))

    def sequential(self, iterations):
        thetas, reached = [0.0] * (len(self.sizes) - 1), 0
        for _ in range(iterations):
            for n in range(len(thetas)):
                trials = ([*thetas[:n], theta, *thetas[n + 1 :]] for theta in self.factors)
                thetas = max(trials, key=self.least)
            if self.least(thetas) <= reached:
                break
            reached = self.least(thetas)
        return self.beam(thetas)

    def exhaustive(self):
        return max(map(self.least, product(self.factors, repeat=len(self.sizes) - 1)))


def random_users(rng, count):
    return rng.uniform(-1, 1, count), rng.uniform(0.6, 1.5, count)


def run_lengths(array, codes, directions):
    """How many elements continue a steering toward each direction, plus the one that starts it."""
    steps = np.diff(codes) % array.levels
    return [1 + np.count_nonzero(steps == array.quantize(np.pi * d)) for d in directions]


@given(st.integers(24, 100), st.integers(1, 10), st.integers(1, 4), st.integers(1, 5), seeds)
def test_the_kernel_is_the_papers_algorithm(size, bits, users, factor_bits, seed):
    array, rng = Array(size, bits), np.random.default_rng(seed)
    directions, gains = random_users(rng, users)
    equations = Equations(array, directions, gains, min(factor_bits, bits))
    for iterations in (1, 30):
        codes = design_subarray(
            array, directions, gains, phase_factor_bits=factor_bits, max_iterations=iterations
        )
        assert codes.tolist() == equations.sequential(iterations).tolist()


@pytest.mark.parametrize(("users", "allowed_db"), [(2, 1e-9), (3, 0.2), (4, 0.5)])
def test_the_sequential_search_is_close_to_exhaustive(users, allowed_db):
    array, rng, losses = Array(32, 5), np.random.default_rng(users), []
    for _ in range(40):
        directions, gains = random_users(rng, users)
        equations = Equations(array, directions, gains, 3)
        codes = design_subarray(array, directions, gains, phase_factor_bits=3)
        losses.append(equations.exhaustive() / least_snr(array, equations.channels, codes))
    assert min(losses) > 1 - 1e-9
    assert np.mean(10 * np.log10(losses)) <= allowed_db


@given(arrays, st.floats(-1, 1), st.floats(-1, 1), st.integers(1, 256))
def test_users_in_one_direction_share_the_whole_array(array, across, up, users):
    gains = np.arange(1.0, users + 1)
    codes = design_subarray(array, np.full(users, across), gains, np.full(users, up))
    error = np.angle(array.weights(codes) / array.steering(across, up))
    assert np.abs(error).max() <= np.pi / array.levels + 1e-6


def test_merged_users_add_their_sizes():
    array = Array(60, 6)
    codes = design_subarray(array, np.array([0.5, -0.25, 0.5]), np.ones(3))
    assert run_lengths(array, codes, [-0.25, 0.5]) == [20, 40]


@pytest.mark.parametrize("weak", range(3))
@pytest.mark.parametrize("gain", [1e-3, 1e-300, 0])
def test_strong_users_keep_one_element_each(weak, gain):
    array, directions = Array(64, 8), np.array([-0.5, 0.25, 0.75]) + 1 / 128
    codes = design_subarray(array, directions, np.where(np.arange(3) == weak, gain, 1e3))
    steps = np.diff(codes[weak : weak + 62]) % array.levels
    assert (steps == array.quantize(np.pi * directions[weak])).all()
    assert run_lengths(array, codes, directions)[weak] == 62


@given(arrays, st.integers(1, 256), seeds)
def test_any_users_on_the_codebook_get_a_valid_beam(array, users, seed):
    rng = np.random.default_rng(seed)
    best = rng.integers(array.elements, size=users)
    gains = rng.choice([0, 1e-300, 1e-5, 1, 1.3, 1e5, 1e300], users)
    across, up = dft_directions(array)
    assert_valid(array, design_subarray(array, across[best], gains, up[best]))


def test_a_planar_array_steers_each_band_along_both_axes():
    array = Array(256, 6, rows=16)
    across, up = np.array([0.4, 0.4]), np.array([-0.6, 0.3])
    codes = design_subarray(array, across, np.ones(2), up)
    half_the_array = 256 / 4
    assert least_snr(array, array.steering(across, up), codes) > 0.95 * half_the_array


def test_a_calibrated_array_does_as_well_as_an_ideal_one():
    array, rng = Array(64, 6), np.random.default_rng(3)
    directions, gains = random_users(rng, 3)
    channels = gains[:, None] * array.steering(directions)
    response = np.exp(2j * np.pi * rng.random(64))
    codes = design_subarray(array, directions, gains, response=response)
    ideal = least_snr(array, channels, design_subarray(array, directions, gains))
    assert least_snr(array, channels * response.conj(), codes) == pytest.approx(ideal, rel=0.03)


def test_more_directions_than_elements_is_refused():
    assert_valid(Array(4, 3), design_subarray(Array(4, 3), np.arange(4) / 4, np.arange(4.0)))
    with pytest.raises(ValueError, match="5 directions, and 4 elements"):
        design_subarray(Array(4, 3), np.arange(5) / 5, np.ones(5))


@pytest.mark.parametrize(
    ("across", "gains"),
    [([], []), ([0.1], [1, 2]), ([np.nan], [1]), ([0.1], [np.inf]), ([0.1], [np.nan]), ([0], [-1])],
)
def test_unusable_users_are_refused(across, gains):
    with pytest.raises(ValueError, match="one finite direction and gain per user"):
        design_subarray(Array(8, 3), np.array(across), np.array(gains))
