import numpy as np
import pytest
from scipy import stats

from hw_drivers.sim.channels import complex_normal
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings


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


def powers(signal, **settings):
    return 10 ** (measure(signal, noise_dbm=0, step_db=0, **settings).rssi_dbm / 10)


def test_one_sample_draws_one_complex_normal_a_reading():
    signal = np.arange(12).reshape(3, 4)
    noise = complex_normal(np.random.default_rng(0), signal.shape)
    assert powers(signal) == pytest.approx(np.abs(signal + noise) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("samples", [1, 2, 128, 10**6])
@pytest.mark.parametrize("snr", [0, 0.2, 30])
def test_an_averaged_reading_is_a_noncentral_chi_square(samples, snr):
    heard = powers(np.full((1, 4000), snr**0.5), samples=samples)[0]
    law = stats.ncx2(2 * samples, 2 * samples * snr, scale=0.5 / samples)
    assert stats.kstest(heard, law.cdf).pvalue > 0.001


def test_tones_add_in_power():
    assert powers([[[3, 0], [-4j, 1]]], samples=10**9)[0] == pytest.approx([26, 2], rel=1e-3)


def test_noise_free_readings_tend_to_the_signal_and_stay_finite():
    exact = powers([[0.1, 1, 10]], samples=10**12, noise_free=True)
    assert exact[0] == pytest.approx([0.01, 1, 100], rel=1e-3)
    noise = powers(np.zeros((1, 2000)), samples=100, noise_free=True)
    assert noise.min() == pytest.approx(0.01)
    assert np.mean(noise == noise.min()) == pytest.approx(0.55, abs=0.04)


def test_strong_readings_are_clipped():
    assert measure([[1000, 1e5]], ceiling_dbm=-20).rssi_dbm.tolist() == [[-30, -20]]


def test_a_lag_carries_over_between_sweeps():
    receiver, rng = Receiver(noise_dbm=0, samples=10**9, lag_beams=2), np.random.default_rng(0)
    heard, readings = None, []
    for sweep_db in ([20, 25, 30], [35], [40, 45]):
        heard = receiver.measure(10 ** (np.array([sweep_db]) / 20) + 0j, rng, heard)
        readings += heard.rssi_dbm.tolist()
    assert readings == [[0, 0, 20], [25], [30, 35]]


@pytest.mark.parametrize("iq", [False, True])
def test_scatter(iq):
    heard = measure(np.full((1, 4000), 1e4), scatter_db=2, step_db=0, iq=iq).rssi_dbm
    assert (heard.mean(), heard.std()) == pytest.approx((-10, 2), abs=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"iq": True, "samples": 2}, "single samples"),
        ({"iq": True, "noise_free": True}, "single samples"),
        ({"floor_dbm": -60, "ceiling_dbm": -70}, "above floor_dbm"),
    ],
)
def test_settings_that_contradict_each_other(settings, message):
    with pytest.raises(ValueError, match=message):
        SimSettings(**settings)
