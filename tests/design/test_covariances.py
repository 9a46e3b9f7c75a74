"""Users of several rows, in the objective, the designer and the bound."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bscontrol.design import covariance_bound
from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs
from hw_drivers.array import Array
from tests.design.paper_cases import arrays, assert_valid, groups, least_snr, seeds, spread_users


def covariances(factors):
    return np.einsum("kin,kim->knm", factors, factors.conj())


def test_an_snr_is_the_quadratic_form_of_the_covariance():
    array, rng = Array(12, 4), np.random.default_rng(0)
    factors, codes = spread_users(array, 3, 4, rng), rng.integers(16, size=(5, 12))
    beams = array.weights(codes)
    expected = np.einsum("cn,knm,cm->ck", beams.conj(), covariances(factors), beams).real
    assert snrs(array, factors, codes) == pytest.approx(expected)
    assert snrs(array, factors, codes[2]) == pytest.approx(expected[2])
    plain = factors[:, 0]
    assert snrs(array, plain, codes) == pytest.approx(np.abs(beams @ plain.conj().T) ** 2)


@pytest.mark.parametrize(
    ("size", "users", "rank"), [(12, 1, 3), (12, 3, 2), (8, 4, 32), (4, 20, 2)]
)
def test_the_bound_is_just_above_cvxpys_optimum(size, users, rank):
    cp = pytest.importorskip("cvxpy")
    factors = spread_users(Array(size, 6), users, rank, np.random.default_rng(1))
    signal, least = cp.Variable((size, size), hermitian=True), cp.Variable()
    served = [cp.real(cp.trace(each @ signal)) >= least for each in covariances(factors)]
    problem = cp.Problem(cp.Maximize(least), [signal >> 0, cp.real(cp.trace(signal)) == 1, *served])
    assert 1 - 1e-5 <= snr_bound(factors) / problem.solve(cp.SCS, eps=1e-7) <= 1.002


@settings(max_examples=25)
@given(arrays, st.integers(1, 12), seeds)
def test_a_channel_spread_over_rows_keeps_its_bound(array, users, seed):
    rng = np.random.default_rng(seed)
    (channels,) = groups(array, users, 1, seed)
    channels *= 10.0 ** rng.choice([-100, -3, 0, 0, 0, 3, 100], (users, 1))
    shares = np.array([0.6, 0, 0.8j])[:, None]
    assert snr_bound(shares * channels[:, None]) / snr_bound(channels) == pytest.approx(1, abs=2e-3)


def test_the_rough_search_of_large_groups_gives_a_near_bound(monkeypatch):
    factors = spread_users(Array(64, 6), 24, 4, np.random.default_rng(0))
    exact = snr_bound(factors)
    monkeypatch.setattr(covariance_bound, "_EXACT_WORK", 0)
    assert 0.999 < snr_bound(factors) / exact < 1.05


@settings(max_examples=25)
@given(arrays, st.integers(1, 8), st.integers(2, 6), seeds)
def test_a_design_lies_between_its_start_and_the_bound(array, users, rank, seed):
    rng = np.random.default_rng(seed)
    factors = spread_users(array, users, rank, rng)
    factors *= 10.0 ** rng.choice([-1, 0, 0, 1], (users, 1, 1))
    start = design_maxmin(array, factors[::-1])
    codes = design_maxmin(array, factors, start)
    assert_valid(array, codes)
    snr = least_snr(array, factors, codes)
    assert 0.9999 * least_snr(array, factors, start) <= snr <= snr_bound(factors) * (1 + 1e-9)


def test_a_small_array_comes_close_to_exhaustive_search():
    array, rng = Array(7, 2), np.random.default_rng(0)
    every = np.array([(0, *rest) for rest in itertools.product(range(4), repeat=6)])
    shares = [
        least_snr(array, h, design_maxmin(array, h)) / snrs(array, h, every).min(axis=1).max()
        for h in (spread_users(array, 3, 4, rng) for _ in range(30))
    ]
    assert np.mean(shares) > 0.99


def test_padding_anywhere_changes_nothing():
    array = Array(36, 5)
    factors = spread_users(array, 4, 3, np.random.default_rng(0))
    padded = np.insert(factors, [0, 2, 3], 0, axis=1)
    assert (design_maxmin(array, padded) == design_maxmin(array, factors)).all()
    assert snr_bound(padded) == pytest.approx(snr_bound(factors))
    assert snr_bound(np.insert(factors, 1, 0, axis=0)) == 0


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_row_that_is_not_finite_is_refused(value):
    factors = np.ones((2, 3, 8), complex)
    factors[1, 2, 5] = value
    for call in (snr_bound, lambda h: design_maxmin(Array(8, 3), h)):
        with pytest.raises(ValueError, match="not finite"):
            call(factors)
