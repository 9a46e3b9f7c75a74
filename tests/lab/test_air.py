import numpy as np

from bscontrol.lab.quality.air import Air, SceneAir
from bscontrol.plans.plan import Sweep
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings

ARRAY = Array(4, 2)
BEAMS = np.zeros((2, 4), np.int16)


def air(**receiver):
    channels = np.outer([500, 5000], np.ones(4))  # 60 and 80 dB at broadside
    return Air(ARRAY, channels, Receiver(**receiver), np.random.default_rng(0), ["z", "a"])


def test_an_open_sweep_hears_everyone_in_order_of_name():
    measure = air()
    readings = measure(Sweep(BEAMS, None, "search"))
    assert readings.users == ("a", "z")
    assert readings.rssi_dbm.tolist() == [[-10, -10], [-30, -30]]
    assert measure.probes == 2


def test_a_named_user_who_is_not_there_is_silent():
    readings = air(iq=True)(Sweep(BEAMS, ("z", "ghost"), "search"))
    assert np.isnan(readings.rssi_dbm).tolist() == [[False, False], [True, True]]
    assert np.isnan(readings.iq).tolist() == [[False, False], [True, True]]


def test_an_open_sweep_does_not_hear_of_users_whose_reports_are_lost():
    readings = air(report_loss=1)(Sweep(BEAMS, None, "search"))
    assert readings.users == ()
    assert readings.rssi_dbm.shape == (0, 2)


def test_averaging_is_stated_only_on_request():
    sweep = Sweep(BEAMS, None, "search")
    assert air(samples=128)(sweep).samples is None
    assert air(samples=128, state_samples=True)(sweep).samples.tolist() == [128, 128]


def test_a_user_walks_through_a_beam_during_a_sweep_on_the_virtual_clock():
    walker = {"id": "a", "angle_deg": -10, "drift_deg_per_s": 2}
    measure = SceneAir(SimSettings(users=[walker], beam_ms=500, snr_db=60), report_ms=40)
    readings = measure(Sweep(np.zeros((20, 64), np.int16), None, "search"))
    assert readings.rssi_dbm.argmax() == 10
    assert (measure.now, measure.probes, measure.sweeps) == (10.04, 20, 1)
    assert round(measure.scene.angle_deg("a"), 2) == 10.08
