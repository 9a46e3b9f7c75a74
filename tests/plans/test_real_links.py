"""Rounds on real links, on fewer draws than the published figures, and their verdicts."""

import numpy as np
import pytest

from bscontrol.lab.quality.air import Air
from bscontrol.lab.quality.evaluation import score
from bscontrol.lab.quality.real_links import real_scenarios
from bscontrol.lab.quality.steering import score_steering
from bscontrol.plans.methods import METHODS, plan
from bscontrol.plans.plan import Task, run
from hw_drivers.array import Array
from hw_drivers.sim.channels import complex_normal
from hw_drivers.sim.receiver import Receiver
from tests.plans.rounds import at_angles, draw, play, random_offsets, snr_db

SMALL = Array(16, 6)
ANGLES = [25.0, -40.0, 5.0]
THREE = at_angles(ANGLES, 15, SMALL)


def assert_targets(scenarios):
    for scenario in scenarios:
        draws = 16 if "offsets" in scenario.name or "UMi" in scenario.name else 60
        (got,) = score(scenario, [scenario.method], draws, seed=3)
        assert got.gap_db <= scenario.target.gap_db, got
        assert got.probes <= scenario.target.probes, got


@pytest.mark.long
def test_the_targets_that_need_no_data():
    assert_targets(each for each in real_scenarios(None) if each.target)


@pytest.mark.long
def test_the_targets_on_public_data(public_data):
    without = {each.name for each in real_scenarios(None)}
    assert_targets(s for s in real_scenarios(public_data) if s.target and s.name not in without)


def test_twelve_probes_through_real_elements_find_the_best_steered_beam():
    assert score_steering(200, seed=3).nine_in_ten_db < 2


@pytest.mark.parametrize("noise_free", [False, True])
@pytest.mark.parametrize("samples", [16, 128, 4096])
def test_a_user_3_db_over_the_noise_is_served_and_mere_noise_is_not(samples, noise_free):
    receiver = Receiver(samples=samples, noise_free=noise_free)
    for seed in range(6):
        played = play(at_angles(ANGLES, [0, -90, -15]), receiver=receiver, seed=seed)
        assert played.statuses == ["served", "unreachable", "served"]
        assert played.outcome.users[2].measured_snr_db == pytest.approx(played.snr_db()[2], abs=2.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lag", [1, 4])
def test_lagging_readings_never_give_a_bad_beam_that_is_called_good(method, lag):
    for seed in range(10):
        receiver, users = Receiver(lag_beams=lag), ("ue-1",)
        played = play(THREE[1:2], method, SMALL, receiver, seed, users=users)
        assert played.statuses == ["suspect"] or played.snr_db()[0] > 24


def test_clipped_readings_are_lower_limits():
    for seed in range(10):
        played = play(THREE, array=SMALL, receiver=Receiver(ceiling_dbm=-76), seed=seed)
        assert played.statuses == ["served"] * 3
        assert played.snr_db().min() > 20
        assert played.outcome.chosen.min_snr_db == pytest.approx(played.snr_db().min(), abs=2)


@pytest.mark.parametrize("method", METHODS)
def test_a_name_that_is_heard_once_is_left_out(method):
    def add_phantom(sweep, readings):
        if sweep.users is not None:
            return None
        readings = readings.of((*readings.users, "zz"))
        readings.rssi_dbm[-1, 0], readings.noise_dbm[-1] = -70, -90
        return readings

    played = play(THREE, method, SMALL, fault=add_phantom)
    assert played.statuses == ["served", "served", "served", "silent"]
    assert played.loss_db() < (6 if method == "subarray" else 1.5)


def test_the_papers_method_does_not_call_a_beam_good_that_misses_its_user():
    array, users = Array(32, 4), []
    for seed in range(30):
        channels = draw(seed, array, snr_db=24) * random_offsets(array)
        users += play(channels, "subarray", array).outcome.users
    assert sum(user.angle_deg is None for user in users) >= 85
    assert any(user.status == "suspect" for user in users)
    served = [user for user in users if user.status == "served"]
    assert all(user.measured_snr_db > user.predicted_snr_db - 8 for user in served)


@pytest.mark.parametrize("method", ["auto", "blind"])
def test_no_covariance_is_fitted_after_a_sweep_that_promises_a_quick_step(method, monkeypatch):
    from bscontrol.plans.fitting import ESTIMATORS

    sweeps, fitted_after, estimator = [], [], ESTIMATORS["blind"]
    monkeypatch.setitem(
        ESTIMATORS, "blind", lambda *given: fitted_after.append(sweeps[-1]) or estimator(*given)
    )
    array = Array(16, 4)
    for seed, most in enumerate([None, 50, 64, 70, 80, 100]):
        channels = draw(seed, array, snr_db=20) * random_offsets(array)
        play(channels, method, array, fault=lambda sweep, _: sweeps.append(sweep), max_probes=most)
    assert fitted_after
    assert not np.any([sweep.quick for sweep in fitted_after])


def test_a_receiver_that_clips_gets_no_aimed_probes_to_saturate_it():
    receiver = Receiver(ceiling_dbm=-72)
    rounds = [play(draw(seed), receiver=receiver, seed=seed) for seed in range(30)]
    assert np.mean([played.loss_db() for played in rounds]) < 1.4


def test_a_user_whom_every_beam_reaches_about_equally_is_told_from_a_stuck_one_by_repeats():
    receiver, rng = Receiver(samples=256, step_db=0), np.random.default_rng(0)
    rounds = [play(complex_normal(rng, (1, 14, 16)), "auto", SMALL, receiver) for _ in range(10)]
    assert sum(played.statuses == ["served"] for played in rounds) >= 5


def test_lagging_readings_that_pass_a_test_by_chance_are_tested_again():
    air = Air(SMALL, THREE[1:2], Receiver(lag_beams=4), np.random.default_rng(0))
    for _ in range(300):
        chosen = run(plan("auto", Task(SMALL, ("ue-1",))), air).chosen
        assert chosen is None or snr_db(SMALL, air.channels, chosen.codes)[0] > 24
