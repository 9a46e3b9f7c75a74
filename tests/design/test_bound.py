import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.lab.baselines.sdr import sdr_fd
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal
from tests.design.paper_cases import arrays, groups, least_snr, seeds


@pytest.mark.long
@pytest.mark.parametrize(("size", "users"), [(64, 1), (64, 3), (36, 8), (2, 5), (6, 30)])
def test_the_bound_is_just_above_cvxpys_optimum(size, users):
    pytest.importorskip("cvxpy")
    for channels in groups(Array(size, 6), users, 4):
        assert 1 - 1e-6 <= snr_bound(channels) / sdr_fd(channels) <= 1.001


@given(st.integers(1, 64), seeds)
def test_orthogonal_users_divide_the_power(users, seed):
    rng = np.random.default_rng(seed)
    powers = 10 ** rng.uniform(-8, 8, users)
    basis = np.linalg.qr(complex_normal(rng, (64, users))).Q.T
    exact = 1 / (1 / powers).sum()
    assert 1 - 1e-12 <= snr_bound(np.sqrt(powers)[:, None] * basis) / exact <= 1.001


@given(st.integers(1, 40), st.sampled_from([0, 1e-12, 1e-7, 1e-4]), seeds)
def test_users_in_one_direction_are_bound_by_the_weakest(users, spread, seed):
    rng = np.random.default_rng(seed)
    shape = Array(16, 4).steering(0.3) + spread * complex_normal(rng, (users, 16))
    channels = complex_normal(rng, (users, 1)) * shape
    assert snr_bound(channels) == pytest.approx((np.abs(channels) ** 2).sum(axis=1).min(), rel=1e-3)


def test_a_full_group_on_a_small_array():
    # Equal users all round the codebook hear 1 on average from any beam, and 1 from one element.
    channels = Array(16, 4).steering(np.arange(256) / 128)
    assert 1 <= snr_bound(channels) <= 1.001


@given(arrays, st.integers(1, 30), seeds)
def test_no_beam_beats_the_bound(array, users, seed):
    (channels,) = groups(array, users, 1, seed)
    channels *= 10.0 ** np.random.default_rng(seed).choice([-100, -3, 0, 0, 0, 3, 100], (users, 1))
    snr = least_snr(array, channels, design_maxmin(array, channels))
    assert snr * (1 - 1e-9) <= snr_bound(channels) < np.inf


def test_a_channel_of_zeros_gives_zero():
    assert snr_bound(np.array([[1, 1j], [0, 0]])) == 0


@pytest.mark.parametrize("channels", [[[1, np.nan]], [[1, np.inf]], [[1, 1e200]], [1, 2], [[]]])
def test_unusable_channels_are_refused(channels):
    with pytest.raises(ValueError, match="channel"):
        snr_bound(np.array(channels))
