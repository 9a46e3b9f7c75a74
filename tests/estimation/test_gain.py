import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.estimation.gain import composite_beam, gains_from_iq, gains_from_rssi
from bscontrol.probing.codebook import best_codewords, dft_codebook, dft_neighbours
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal
from tests.design.paper_cases import arrays, seeds, u


def composite_gain(size, directions, left, right):
    """The paper's |g|, on its first three codewords."""
    first, centre, third = (u(size, -1 + (2 * n - 1) / size) for n in (1, 2, 3))
    paths = np.sqrt(size) * u(size, directions[:, None]).conj()
    return np.abs(
        paths @ centre
        + np.multiply.outer(np.exp(1j * left), paths @ first)
        + np.multiply.outer(np.exp(1j * right), paths @ third)
    )


def estimates(array, channels, response=None):
    """From IQ and from RSSI, with no noise but the mean that RSSI includes."""
    radiated = array.weights(dft_codebook(array, response)) * (1 if response is None else response)
    heard = channels.conj() @ radiated.T
    best = best_codewords(np.abs(heard))
    tests = np.take_along_axis(heard, dft_neighbours(array)[best], axis=1)
    return (
        gains_from_iq(array, best, tests, response=response),
        gains_from_rssi(array, best, np.abs(tests) ** 2 + 1, response=response),
    )


@pytest.mark.parametrize("size", [2, 3, 4, 7, 64, 1024])
def test_eta_gives_the_least_variance_and_z_is_the_mean(size):
    left, right, mean = composite_beam(size)
    directions = -1 + 1 / size + 4 * np.arange(1, 4001) / (size * 4000)
    assert mean == pytest.approx(composite_gain(size, directions, left, right).mean())

    coarse = directions[9::20]
    every = np.meshgrid(*[np.linspace(-np.pi, np.pi, 90)] * 2)
    least = composite_gain(size, coarse, *every).var(axis=-1).min()
    assert composite_gain(size, coarse, left, right).var() <= least * 1.001 + 1e-9


def test_the_composite_beam_of_64_elements():
    left, right, mean = composite_beam(64)
    assert (left / np.pi, right / np.pi, mean / 8) == pytest.approx(
        (-0.4475, 0.4475, 1.0015), abs=1e-4
    )


@pytest.mark.parametrize("size", [2, 4, 64])
def test_the_estimates_are_the_papers_equation(size):
    array, rng = Array(size, 10), np.random.default_rng(size)  # these codewords lie on the grid
    tests, best = 9 * complex_normal(rng, (20, 3)), rng.integers(size, size=20)
    left, right, mean = composite_beam(size)
    turns = np.exp(1j * np.array([0, left, right]))
    assert gains_from_iq(array, best, tests) == pytest.approx(np.abs(tests @ turns) / mean)

    power = np.abs(tests) ** 2
    restored = np.sqrt((power - 1).clip(0)) * np.exp(1j * np.pi * (1 - 1 / size) * np.r_[0, -1, 1])
    restored[np.arange(20), np.where(power[:, 1] < power[:, 2], 1, 2)] *= -1
    assert gains_from_rssi(array, best, power) == pytest.approx(np.abs(restored @ turns) / mean)


@given(arrays, st.floats(-1, 1), st.floats(-1, 1), st.floats(1e-3, 1e12))
def test_a_lone_path_is_measured_wherever_it_is(array, across, up, gain):
    array = Array(array.elements, 10, rows=array.rows)
    for estimate in estimates(array, gain * 1j * array.steering([across], [up])):
        assert estimate == pytest.approx(gain, rel=0.02 if array.rows == 1 else 0.04)


@pytest.mark.parametrize("direction", [-1, -1 + 1e-9, -1 + 2 / 36, 1 - 1 / 36, 0.999, 1])
def test_edge_beams_are_as_good_as_any(direction):
    array = Array(36, 6)
    for estimate in estimates(array, 5 * array.steering([direction])):
        assert estimate == pytest.approx(5, rel=0.02)


@pytest.mark.parametrize("bits", range(1, 11))
def test_the_loss_of_coarse_codewords_is_undone(bits):
    array = Array(48, bits)
    from_iq, from_rssi = estimates(array, array.steering(np.linspace(-1, 1, 500)))
    assert np.median(from_rssi) == pytest.approx(1, abs=0.03)
    if bits > 1:  # one bit cannot tell a direction from its mirror, whose phases are conjugate
        assert np.median(from_iq) == pytest.approx(1, abs=0.03)


def test_a_calibration_corrects_phases_and_gain():
    array, rng = Array(32, 6), np.random.default_rng(1)
    response = 0.5 * np.exp(2j * np.pi * rng.random(32))
    for estimate in estimates(array, 7 * array.steering(np.linspace(-1, 1, 50)), response):
        assert estimate == pytest.approx(7, rel=0.04)


@given(arrays, seeds)
def test_any_readings_give_a_finite_gain(array, seed):
    rng = np.random.default_rng(seed)
    shape = 30, dft_neighbours(array).shape[1]
    tests = rng.choice([np.nan, np.inf, 0, 1e-300, 0.5, 3, 1e31], shape)
    best = rng.integers(array.elements, size=30)
    for estimate in (gains_from_rssi(array, best, tests), gains_from_iq(array, best, tests + 0j)):
        assert ((estimate >= 0) & (estimate < np.inf)).all()


def test_tests_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(1, 5\)"):
        gains_from_rssi(Array(16, 4, rows=4), np.array([0]), np.ones((1, 3)))
