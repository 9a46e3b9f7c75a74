import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design.bound import snr_bound
from bscontrol.lab.baselines.alter import alter, alter_vectorised
from bscontrol.lab.baselines.sdr import sdr_ca
from bscontrol.lab.quality.evaluation import gap_db
from bscontrol.lab.speed.kernel_targets import best_snr
from hw_drivers.array import Array
from tests.design.paper_cases import groups, least_snr, seeds


def plain_alter(array, channels):
    codes = np.zeros(array.elements, np.int16)
    for _ in range(5):
        for n in range(array.elements):
            trials = np.tile(codes, (array.levels, 1))
            trials[:, n] = np.arange(array.levels)
            codes = trials[np.abs(array.weights(trials) @ channels.conj().T).min(axis=1).argmax()]
    return codes


@given(st.integers(2, 30), st.integers(1, 7), st.integers(1, 6), seeds)
def test_alter_is_coordinate_ascent(size, bits, users, seed):
    array = Array(size, bits)
    (channels,) = groups(array, users, 1, seed)
    assert alter(array, channels).tolist() == plain_alter(array, channels).tolist()


def test_the_two_kernels_of_alter_differ_only_by_rounding():
    array = Array(64, 6)
    same = [(alter(array, h) == alter_vectorised(array, h)).all() for h in groups(array, 3, 100)]
    assert sum(same) >= 90


def test_sdr_ca_is_a_strong_baseline():
    pytest.importorskip("cvxpy")
    array, rng = Array(16, 4), np.random.default_rng(0)
    gaps = [gap_db(array, h, sdr_ca(array, h, rng), snr_bound(h)) for h in groups(array, 3, 10)]
    assert 0 < np.mean(gaps) < 1.1


def test_exhaustive_search_tries_every_beam():
    array = Array(4, 2)
    (channels,) = groups(array, 3, 1)
    every = max(least_snr(array, channels, np.array(codes)) for codes in np.ndindex(4, 4, 4, 4))
    assert best_snr(array, channels) == pytest.approx(every)
