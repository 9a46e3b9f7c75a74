import numpy as np
from hypothesis import given

from bscontrol.probing.codebook import best_codewords, dft_codebook, dft_directions, dft_neighbours
from hw_drivers.array import Array
from tests.design.paper_cases import arrays, linear_arrays, u


@given(linear_arrays)
def test_codewords_are_the_papers_within_half_a_code(array):
    size = array.elements
    ideal = np.array([u(size, -1 + (2 * n - 1) / size) for n in range(1, size + 1)])
    error = np.angle(array.weights(dft_codebook(array)) / ideal)
    assert np.abs(error).max() <= np.pi / array.levels + 1e-6


def test_ties_between_codes_all_go_one_way():
    array = Array(64, 6)
    error = np.angle(array.weights(dft_codebook(array)) / array.steering(*dft_directions(array)))
    assert np.allclose(error[:, 0::2], 0)
    assert np.allclose(error[:, 1::2], np.pi / 64)


@given(arrays)
def test_each_codeword_is_best_where_it_points(array):
    array = Array(array.elements, max(array.bits, 3), rows=array.rows)
    heard = array.steering(*dft_directions(array)).conj() @ array.weights(dft_codebook(array)).T
    assert best_codewords(np.abs(heard)).tolist() == list(range(array.elements))


def test_a_calibration_is_taken_out_before_quantizing():
    array = Array(16, 2)
    response = np.exp(1j * np.random.default_rng(0).uniform(-np.pi, np.pi, 16))
    radiated = response * array.weights(dft_codebook(array, response))
    error = np.angle(radiated / array.steering(*dft_directions(array)))
    assert np.abs(error).max() <= np.pi / 4 + 1e-6
    assert dft_codebook(array, response) is dft_codebook(array, response.copy())


def test_neighbours_wrap_around():
    assert dft_neighbours(Array(5, 3))[[0, 2, 4]].tolist() == [[0, 4, 1], [2, 1, 3], [4, 3, 0]]
    assert dft_neighbours(Array(12, 3, rows=3))[3].tolist() == [3, 2, 0, 11, 7]
    assert dft_neighbours(Array(3, 3, rows=3))[0].tolist() == [0, 2, 1]


def test_a_missing_reading_is_never_the_best():
    assert best_codewords(np.array([[np.nan, -80.0, -70.0, np.nan]])).tolist() == [2]
