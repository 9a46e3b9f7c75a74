import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design import ascent, maxmin
from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.lab.speed.kernel_targets import SMALL_CASES, exhaustive_gap_db, quality_verdicts
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal
from tests.design.paper_cases import arrays, assert_valid, groups, least_snr, seeds


def gap_db(array, channels):
    codes = design_maxmin(array, channels)
    return 10 * np.log10(snr_bound(channels) / least_snr(array, channels, codes))


def test_a_step_is_the_fixed_point_equation():
    rng = np.random.default_rng(0)
    channels, weights = complex_normal(rng, (4, 37)), rng.random(4)
    aims = np.exp(2j * np.pi * rng.random(4))
    state, owners = np.empty((ascent.STATE_ROWS, 4), np.float32), np.arange(5, dtype=np.uintp)
    state[[ascent.AIM_RE, ascent.AIM_IM]] = aims.real, aims.imag
    ascent.begin(state, owners, weights)
    split = np.array([channels.real, channels.imag], np.float32)
    beam, best = np.empty((2, 2, 37), np.float32)
    mean, least = ascent.ascend(split, owners, 1, np.float32(0), state, beam, best, np.float32(-1))

    expected = np.exp(1j * np.angle(weights * aims @ channels))
    heard = channels.conj() @ expected
    assert best[0] + 1j * best[1] == pytest.approx(expected, abs=1e-4)
    assert least == pytest.approx(np.abs(heard).min(), rel=1e-4)
    assert mean == pytest.approx(np.average(np.abs(heard), weights=weights), rel=1e-4)
    aimed = state[ascent.AIM_RE] + 1j * state[ascent.AIM_IM]
    assert np.angle(aimed / heard) == pytest.approx(0, abs=1e-4)
    assert (
        np.argsort(state[ascent.WEIGHT] / weights).tolist() == np.argsort(-np.abs(heard)).tolist()
    )


def test_the_arctangent_is_finer_than_ten_bits():
    turns = np.linspace(-0.4999, 0.4999, 2001)
    points = np.exp(2j * np.pi * turns).astype(np.complex64)
    assert [maxmin._turns(z.real, z.imag) for z in points] == pytest.approx(turns, abs=1e-4)


@pytest.mark.long
def test_the_quality_targets_hold():
    assert [verdict for verdict in quality_verdicts(seed=1) if not verdict.met] == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "bits", "users"), [*SMALL_CASES, (2, 10, 3), (3, 1, 2), (12, 1, 1), (5, 4, 12)]
)
def test_small_arrays_come_close_to_exhaustive_search(size, bits, users):
    assert -1e-9 <= exhaustive_gap_db(Array(size, bits), users, seed=2) <= 0.1


@pytest.mark.parametrize(
    ("size", "bits", "users", "draws", "allowed_db"),
    [
        (64, 6, 8, 100, 0.77),
        (64, 10, 3, 300, 0.73),
        (32, 2, 3, 200, 1.55),
        (100, 1, 4, 50, 4.4),
        (64, 6, 64, 3, 1.3),
        (1024, 10, 256, 1, 1.2),
    ],
)
def test_larger_groups_and_coarser_codes(size, bits, users, draws, allowed_db):
    array = Array(size, bits)
    assert np.mean([gap_db(array, h) for h in groups(array, users, draws)]) <= allowed_db


@given(arrays, st.integers(1, 5), seeds)
def test_one_direction_loses_no_more_than_rounding_must(array, users, seed):
    rng = np.random.default_rng(seed)
    gains = complex_normal(rng, (users, 1))
    channels = gains * array.steering(*rng.uniform(-1, 1, 2))
    ideal = np.abs(gains).min() ** 2 * array.elements
    snr = least_snr(array, channels, design_maxmin(array, channels))
    assert snr >= 0.995 * ideal * np.sinc(1 / array.levels) ** 2


@given(arrays, st.integers(1, 40), seeds)
def test_any_mix_of_scales_gives_a_valid_beam(array, users, seed):
    rng = np.random.default_rng(seed)
    scales = rng.choice([0, 1e-320, 1e-200, 1e-20, 1, 1e20, 1e300], (users, 1))
    alive = rng.random((users, array.elements)) < rng.random()
    channels = complex_normal(rng, (users, array.elements)) * scales * alive
    assert_valid(array, design_maxmin(array, channels))


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**-60, 2.0**60, 2.0**1000])
def test_a_common_scale_changes_nothing(scale):
    array = Array(36, 5)
    (channels,) = groups(array, 4, 1)
    assert (design_maxmin(array, channels * scale) == design_maxmin(array, channels)).all()


@pytest.mark.parametrize("ratio", [30, 1e2, 1e4, 1e8, 1e100])
def test_a_far_weaker_user_gets_nearly_the_whole_array(ratio):
    array = Array(64, 6)
    for seed in range(200):
        directions = np.random.default_rng(seed).uniform(-1, 1, 3)
        channels = array.steering(directions) * np.array([[ratio], [1], [ratio]])
        assert least_snr(array, channels, design_maxmin(array, channels)) > 0.96 * 64


def test_two_lobes_are_levelled():
    array, rng = Array(64, 6), np.random.default_rng(0)
    pairs = array.steering(rng.uniform(-1, 1, (100, 2))) * rng.uniform(1, 2, (100, 2, 1))
    assert max(gap_db(array, channels) for channels in pairs) < 1.15


def test_a_channel_of_zeros_costs_the_others_nothing():
    array = Array(64, 6)
    (channels,) = groups(array, 3, 1)
    codes = design_maxmin(array, np.insert(channels, 1, 0, axis=0))
    assert least_snr(array, channels, codes) > 0.97 * least_snr(
        array, channels, design_maxmin(array, channels)
    )
    assert_valid(array, design_maxmin(array, np.zeros((2, 64))))


@given(arrays, st.integers(1, 12), seeds)
def test_a_warm_start_is_never_made_worse(array, users, seed):
    (channels,) = groups(array, users, 1, seed)
    start = design_maxmin(array, channels[::-1])
    given_codes = start.copy()
    codes = design_maxmin(array, channels, start)
    assert least_snr(array, channels, codes) >= 0.9999 * least_snr(array, channels, start)
    assert (start == given_codes).all()


@pytest.mark.parametrize(
    ("channels", "start", "cause"),
    [
        (np.full((2, 8), np.nan), None, "not finite"),
        (np.full((2, 8), np.inf), None, "not finite"),
        (np.ones((2, 7)), None, r"shape \(users, 8\)"),
        (np.ones(8), None, r"shape \(users, 8\)"),
        (np.ones((2, 8)), np.zeros(7, np.int16), "8 codes"),
    ],
)
def test_unusable_input_is_refused(channels, start, cause):
    with pytest.raises(ValueError, match=cause):
        design_maxmin(Array(8, 3), channels, start)
