"""Users who cannot be served are named, and do not cost the others their beam."""

import numpy as np
import pytest

from bscontrol.offline.design import design_offline
from bscontrol.offline.users import Given
from bscontrol.plans.methods import METHODS
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from tests.plans.rounds import STANDARD, at_angles, misstate_noise, play, rewrite

ANGLES = [25.0, -40.0, 3.0]
USERS = ("ue-1", "ue-2", "ue-3")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("level_db", "fault", "status", "reason"),
    [
        (18, rewrite("ue-2", lambda *_: np.nan), "silent", "no report"),
        (-60, None, "unreachable", "not above the noise"),
        (18, rewrite("ue-2", lambda *_: -61.0), "suspect", "reads the same"),
    ],
)
def test_a_lost_user_is_named_and_left_out(method, level_db, fault, status, reason):
    played = play(at_angles(ANGLES, [18, level_db, 18]), method, fault=fault, users=USERS)
    assert played.statuses == ["served", status, "served"]
    assert reason in played.outcome.users[1].reason
    assert played.sweeps[-1].users == ("ue-1", "ue-3")
    assert played.loss_db([0, 2]) < (5 if method == "subarray" else 1.3)


@pytest.mark.parametrize("method", METHODS)
def test_with_nobody_left_there_is_no_beam(method):
    assert play(at_angles(ANGLES, -60), method).outcome.chosen is None
    unheard = play(at_angles(ANGLES), method, receiver=Receiver(loss=1.0))
    assert (unheard.outcome.chosen, unheard.outcome.users) == (None, ())


@pytest.mark.parametrize("share", [0.6, 0.4, 0.25])
def test_a_user_whose_weak_readings_are_missing_is_not_taken_for_stuck(share):
    array, rng = Array(36, 6), np.random.default_rng(0)
    for _ in range(12):
        probes = np.pi / 2 * rng.integers(0, 4, (150, 36))
        signal = np.exp(1j * probes) / 6 @ (10 * array.steering(rng.uniform(-1, 1))).conj()
        rssi_dbm = np.round(10 * np.log10(1 + np.abs(signal) ** 2) - 90)
        rssi_dbm[rssi_dbm < np.quantile(rssi_dbm, 1 - share)] = np.nan
        user = Given("a", rssi_dbm=rssi_dbm, noise_dbm=-90)
        assert design_offline(array, [user], "auto", probes).users[0].status == "served"


def test_a_user_who_is_always_at_the_floor_is_unreachable():
    played = play(at_angles(ANGLES, [18, -20, 18]), receiver=Receiver(floor_dbm=-78))
    assert played.statuses == ["served", "unreachable", "served"]
    assert "floor" in played.outcome.users[1].reason


@pytest.mark.parametrize("max_probes", [None, 98])
@pytest.mark.parametrize("noise_error_db", [0, -3])
def test_noise_is_not_taken_for_a_user(max_probes, noise_error_db):
    fault = misstate_noise(noise_error_db)
    played = play(np.zeros((100, 64), complex), fault=fault, max_probes=max_probes)
    assert played.statuses.count("served") <= (1 if max_probes else 0)


def test_noise_far_above_its_setting_is_not_taken_for_a_user():
    for seed in range(10):
        played = play(at_angles(ANGLES, [18, -60, 18]), fault=misstate_noise(-8), seed=seed)
        assert played.statuses == ["served", "unreachable", "served"]


def test_a_user_barely_above_the_noise_is_found():
    channels = at_angles(ANGLES, [10, -11, 10])  # 7 dB on its best beam
    rounds = [play(channels, seed=seed) for seed in range(20)]
    assert sum(played.statuses[1] == "served" for played in rounds) >= 18
    assert np.median([played.loss_db() for played in rounds]) < 1.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("elements", [8, 64])
@pytest.mark.parametrize("level_db", [12, 20, 40])
def test_a_sweep_that_never_reaches_the_array_is_suspect(method, elements, level_db):
    one_element = np.eye(1, elements, dtype=complex) * elements**0.5 * 10 ** (level_db / 20)
    for seed in range(5):
        assert play(one_element, method, Array(elements, 6), seed=seed).statuses == ["suspect"]


@pytest.mark.parametrize("method", ["auto", "blind"])
def test_readings_that_follow_no_channel_are_suspect(method):
    rng = np.random.default_rng(0)
    fault = rewrite("ue-2", lambda _, row: rng.integers(-80, -55, len(row)))
    played = play(at_angles(ANGLES), method, fault=fault)
    assert played.statuses == ["served", "suspect", "served"]
    assert played.outcome.geometry_fits
    assert played.loss_db([0, 2]) < 1.3


@pytest.mark.parametrize("method", METHODS)
def test_a_user_who_misses_the_later_sweeps_is_still_served(method):
    fault = rewrite("ue-2", lambda *_: np.nan, ["neighbours", "refine", "check"])
    played = play(at_angles(ANGLES, [18, 18 if method == "blind" else 2, 18]), method, fault=fault)
    user = played.outcome.users[1]
    assert (user.status, user.measured_snr_db) == ("served", None)
    assert user.predicted_snr_db == pytest.approx(played.snr_db()[1], abs=3)
    assert played.purposes.count("refine") <= 1 or method == "blind"  # which the others need


def test_a_user_who_is_blocked_during_the_round_is_left_out():
    live = at_angles(ANGLES)

    def block(*_):
        live[1] *= 1e-4

    played = play(live, array=STANDARD, fault=block)
    assert played.statuses == ["served", "unreachable", "served"]
    assert played.loss_db([0, 2]) < 1.3


def test_markers_of_0_dbm_cost_nothing():
    marked = rewrite("ue-2", lambda _, row: np.where(np.arange(len(row)) % 50 == 9, 0, row))
    played = play(at_angles(ANGLES, 15), fault=marked)
    assert played.statuses == ["served"] * 3
    assert played.loss_db() < 1.3
