import numpy as np
import pytest

from bscontrol.estimation.samples import FLOORED, MISSING, READ, ROUNDING, UNLISTED, read_samples

NOISE = np.array([-90.0])
SPREAD = -70 + 10 * np.log10(np.random.default_rng(0).exponential(size=96))


def read(rssi_dbm, floored=None, **options):
    rssi_dbm = np.array([rssi_dbm], float)
    floored = np.zeros(rssi_dbm.shape, bool) if floored is None else np.array([floored])
    return read_samples(rssi_dbm, floored, NOISE, **options)


def test_amplitudes_are_over_the_noise():
    samples = read([-70, np.nan, -90, -100], [False, False, False, True])
    assert samples.amplitudes[0] == pytest.approx([10, 0, 1, 0.1**0.5])
    assert samples.kinds[0].tolist() == [READ, MISSING, READ, FLOORED]


@pytest.mark.parametrize("step_db", [0.5, 1, 2, 3])
def test_the_rounding_variance_is_that_of_the_receivers_step(step_db):
    rounded = np.round(SPREAD / step_db) * step_db + 0.3
    variance = np.var(10 ** ((rounded - SPREAD) / 20))
    assert read(rounded).habits[0, ROUNDING] == pytest.approx(variance, rel=0.3)


def test_many_equal_minima_are_a_floor_in_later_sweeps_too():
    first = read(SPREAD.round().clip(-75))
    assert np.array_equal(first.kinds[0] == FLOORED, SPREAD.round() <= -75)
    assert read([-75, -60], habits=first.habits).kinds[0].tolist() == [FLOORED, READ]


def test_steady_readings_are_not_a_floor():
    assert (read([-61] * 30 + [-60] * 20).kinds == READ).all()
    assert (read([-61] * 20, habits=read(SPREAD).habits).kinds == READ).all()


def test_a_list_of_the_best_limits_the_other_beams_of_its_run():
    runs = SPREAD.reshape(2, 48) + np.array([[0], [10]])
    weakest = np.sort(runs)[:, [-4]]
    samples = read(np.where(runs >= weakest, runs, np.nan).ravel(), run=48)
    assert np.array_equal(samples.kinds[0] == UNLISTED, (runs < weakest).ravel())
    assert samples.amplitudes[0] == pytest.approx(10 ** ((runs.clip(weakest).ravel() + 90) / 20))


@pytest.mark.parametrize("kept", [12, 60])
def test_lost_readings_limit_nothing(kept):
    samples = read(np.where(np.arange(96) < kept, SPREAD, np.nan))
    assert (samples.kinds[0, kept:] == MISSING).all()


def test_joined_sweeps_keep_their_runs_and_phases():
    joined = read([-70] * 5, run=2).join(read([-70, -70], iq=np.array([[2j, np.nan]])))
    assert joined.runs.tolist() == [0, 2, 4, 5, 7]
    assert joined.phases[0].tolist() == [0, 0, 0, 0, 0, 1j, 0]


def test_mismatched_shapes_are_refused():
    with pytest.raises(ValueError, match="as many flags"):
        read([-70, -70], [False])
