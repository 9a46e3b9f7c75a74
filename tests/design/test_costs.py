import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design.costs import costs_db
from bscontrol.design.maxmin import design_maxmin
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal
from tests.design.paper_cases import arrays, clustered_users, groups, least_snr, seeds, spread_users

FINE = Array(64, 6)


def costs(array, channels):
    return costs_db(array, channels, design_maxmin(array, channels))


def redesigned_db(array, channels):
    sets = [channels, *(np.delete(channels, k, axis=0) for k in range(len(channels)))]
    together, *without = (least_snr(array, h, design_maxmin(array, h)) for h in sets)
    return 10 * np.log10(np.array(without) / together)


def test_a_user_5_db_weaker_than_eight_others_costs_most():
    for channels in groups(FINE, 9, 100):
        channels /= np.linalg.norm(channels, axis=1, keepdims=True)
        channels[4] *= 10 ** (-5 / 20)
        found = costs(FINE, channels)
        assert found.argmax() == 4
        assert found[4] == pytest.approx(redesigned_db(FINE, channels)[4], abs=0.5)


@pytest.mark.parametrize(
    ("array", "draw", "allowed_db"),
    [
        (FINE, lambda array, rng: groups(array, 3, 1, rng)[0], 0.15),
        (FINE, lambda array, rng: groups(array, 24, 1, rng)[0], 0.25),
        (FINE, lambda array, rng: clustered_users(array, 8, 3, rng), 0.15),
        (FINE, lambda array, rng: spread_users(array, 4, 8, rng), 0.15),
        (Array(32, 2), lambda array, rng: groups(array, 3, 1, rng)[0], 0.5),
    ],
    ids=["paper", "crowd", "lobes", "covariances", "two bits"],
)
def test_nineteen_costs_in_twenty_are_close_to_a_redesign(array, draw, allowed_db):
    rng = np.random.default_rng(0)
    cases = [draw(array, rng) for _ in range(30)]
    errors = [np.abs(costs(array, h) - redesigned_db(array, h)) for h in cases]
    assert np.quantile(errors, 0.95) < allowed_db


def test_in_one_lobe_only_the_weakest_costs_anything():
    channels = FINE.steering(0.3) * np.array([[2], [1], [4]])
    assert costs(FINE, channels) == pytest.approx([0, 6.02, 0], abs=0.1)


def test_a_lone_user_and_a_channel_of_zeros_have_no_cost():
    (channels,) = groups(FINE, 3, 1)
    assert np.isnan(costs(FINE, channels[:1])).all()
    assert np.isnan(costs(FINE, channels * [[0], [1], [0]])).all()
    expected = np.insert(costs(FINE, channels), 1, np.nan)
    found = costs(FINE, np.insert(channels, 1, 0, axis=0))
    assert found == pytest.approx(expected, abs=0.01, nan_ok=True)


@given(arrays, st.integers(2, 40), st.integers(1, 3), seeds)
def test_any_scales_and_any_beam_give_finite_costs(array, users, rank, seed):
    rng = np.random.default_rng(seed)
    scales = rng.choice([1e-200, 1e-3, 1, 1, 1e20, 1e300], (users, 1, 1))
    channels = complex_normal(rng, (users, rank, array.elements)) * scales
    found = costs_db(array, channels, rng.integers(array.levels, size=array.elements))
    assert ((found >= 0) & (found < np.inf)).all()


@pytest.mark.parametrize(
    ("channels", "size", "cause"),
    [(np.full((2, 64), np.nan), 64, "not finite"), (np.ones((2, 64)), 63, "64 codes")],
)
def test_unusable_input_is_refused(channels, size, cause):
    with pytest.raises(ValueError, match=cause):
        costs_db(FINE, channels, np.zeros(size, np.int16))
