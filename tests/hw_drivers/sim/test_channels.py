import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.sim.channels import Band, Paths, paper_channels, paper_paths, user_snrs


def test_a_draw_is_the_sum_in_the_paper():
    array = Array(12, 4)
    paths = paper_paths(array, 5, np.random.default_rng(1))
    draw = paper_channels(array, 5, np.random.default_rng(1))

    u = np.exp(1j * np.pi * paths.across[..., None] * np.arange(12)) / np.sqrt(12)
    assert draw.channels == pytest.approx(np.sqrt(12) * np.sum(paths.gains[..., None] * u, axis=1))
    assert draw.gains == pytest.approx(np.abs(paths.gains[:, 0]))
    assert draw.directions == pytest.approx(paths.across[:, 0])


def test_paths_have_the_papers_variances_and_uniform_directions():
    paths = paper_paths(Array(8, 3), 20_000, np.random.default_rng(2))
    assert np.mean(np.abs(paths.gains) ** 2, axis=0) == pytest.approx([1, 0.01, 0.01], rel=0.03)
    assert np.quantile(paths.across, [0, 0.25, 0.5, 1]) == pytest.approx([-1, -0.5, 0, 1], abs=0.02)


def test_paths_to_a_planar_array_come_from_real_directions():
    paths = paper_paths(Array(16, 3, rows=4), 1000, np.random.default_rng(3))
    assert np.hypot(paths.across, paths.up).max() <= 1
    assert paths.up.std() > 0.3


def test_paths_that_cancel_at_the_carrier_add_in_power_over_a_band():
    array = Array(8, 3)
    paths = Paths(np.array([[1, -1 + 0j]]), np.zeros((1, 2)), np.zeros((1, 2)), np.array([[0, 20]]))
    beam = array.weights(np.zeros(8, int))
    assert user_snrs(paths.channels(array), beam) == pytest.approx([0])
    assert user_snrs(paths.channels(array, Band(400)), beam) == pytest.approx([16])


def test_a_beam_squints_across_the_band():
    array, band = Array(64, 6), Band(2000, 20)
    paths = Paths(np.array([1 + 0j]), np.array([0.8]), np.zeros(1), np.zeros(1))
    tones = paths.channels(array, band)
    directions = np.angle(tones[:, 1] / tones[:, 0]) / np.pi
    assert directions == pytest.approx(0.8 * (20 + band.tones_ghz) / 20)
    assert directions[[0, -1]] == pytest.approx([0.76, 0.84], abs=0.002)
    assert np.sum(np.abs(tones) ** 2) == pytest.approx(64)
