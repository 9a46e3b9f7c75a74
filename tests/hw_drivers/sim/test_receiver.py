import numpy as np
import pytest

from hw_drivers.sim.receiver import Receiver


def measure(signal, **settings):
    return Receiver(**settings).measure(np.asarray(signal, complex), np.random.default_rng(0))


def test_a_reading_is_signal_plus_noise():
    heard = measure(np.full((2, 20_000), [[0], [3]]), noise_dbm=-80, step_db=0)
    assert np.mean(10 ** (heard.rssi_dbm / 10 + 8), axis=1) == pytest.approx([1, 10], rel=0.03)


def test_readings_are_rounded_to_the_nearest_step():
    signal = 10 ** (np.array([[80.9, 81.1]]) / 20)
    assert measure(signal, step_db=2).rssi_dbm.tolist() == [[-10, -8]]


def test_weak_readings_stop_at_the_floor():
    heard = measure([[0, 1000]], floor_dbm=-70)
    assert heard.rssi_dbm.tolist() == [[-70, -30]]
    assert heard.floored.tolist() == [[True, False]]


def test_readings_and_whole_reports_are_lost_at_their_rates():
    lost = np.isnan(measure(np.ones((2000, 20)), loss=0.1, report_loss=0.3).rssi_dbm)
    whole = lost.all(axis=1)
    assert whole.mean() == pytest.approx(0.3, abs=0.03)
    assert lost[~whole].mean() == pytest.approx(0.1, abs=0.01)


def test_only_the_best_beams_are_reported():
    heard = measure([[100, 1000, 10, 300]], best_beams=2)
    assert np.isnan(heard.rssi_dbm).tolist() == [[True, False, True, False]]


def test_iq_is_coherent_within_a_sweep_and_has_a_new_phase_for_each_user_and_sweep():
    signal, rng = np.tile([1e4, 1e4j, -2e4], (2, 1)), np.random.default_rng(0)
    sweeps = [Receiver(noise_dbm=-100, iq=True).measure(signal, rng) for _ in range(2)]
    turns = np.concatenate([heard.iq / (1e-5 * signal) for heard in sweeps])

    assert turns / turns[:, :1] == pytest.approx(np.ones((4, 3)), abs=1e-3)
    assert np.abs(turns) == pytest.approx(np.ones((4, 3)), abs=1e-3)
    assert np.diff(np.sort(np.angle(turns[:, 0]))).min() > 0.01
    assert sweeps[0].rssi_dbm == pytest.approx(20 * np.log10(np.abs(sweeps[0].iq)))
