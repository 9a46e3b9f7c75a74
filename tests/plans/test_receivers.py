"""Rounds on receivers whose readings scatter, go missing when weak, or are wild."""

from dataclasses import replace

import numpy as np
import pytest

from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from tests.plans.rounds import at_angles, draw, play, random_offsets, rewrite

ANGLES = [25.0, -40.0, 3.0]
SERVED = ["served"] * 3


def scatter(deviation_db, whole_sweeps=False):
    rng = np.random.default_rng(0)

    def fault(_, readings):
        users, beams = readings.rssi_dbm.shape
        errors = rng.normal(0, deviation_db, (users, 1 if whole_sweeps else beams))
        return replace(readings, rssi_dbm=np.rint(readings.rssi_dbm + errors))

    return fault


def rounds_with(fault, **options):
    return [play(draw(seed, snr_db=20), seed=seed, fault=fault, **options) for seed in range(12)]


@pytest.mark.parametrize(
    ("deviation_db", "loss_db", "doubted"), [(1.5, 1.5, 0), (3, 1.7, 0), (4, 2, 1)]
)
def test_users_whose_readings_scatter_are_served(deviation_db, loss_db, doubted):
    """At 4 dB, one round in a hundred calls a user suspect."""
    rounds = rounds_with(scatter(deviation_db))
    served = [played for played in rounds if played.statuses == SERVED]
    assert len(served) >= len(rounds) - doubted
    assert all(played.outcome.geometry_fits for played in rounds)
    assert np.mean([played.loss_db() for played in served]) < loss_db
    assert np.mean([played.probes for played in rounds]) < 350


def test_scatter_is_measured_within_a_small_budget():
    rounds = rounds_with(scatter(3), max_probes=128)
    assert all(played.probes <= 128 and played.outcome.geometry_fits for played in rounds)
    assert np.median([played.loss_db() for played in rounds]) < 2.5


@pytest.mark.long
def test_a_level_that_moves_between_sweeps_is_suspect_only_if_it_sinks_the_check():
    rounds = rounds_with(scatter(3, whole_sweeps=True))
    reasons = [user.reason for played in rounds for user in played.outcome.users if user.reason]
    assert len(reasons) <= 4
    assert np.mean([played.probes for played in rounds]) < 840  # it gives up once fits stall
    assert all(reason.startswith("it reads") for reason in reasons)


def test_readings_of_another_signal_do_not_pass_for_scatter():
    rng = np.random.default_rng(0)
    fault = rewrite("ue-2", lambda _, row: 10 * np.log10(rng.exponential(size=len(row))) - 65)
    for seed in range(5):
        assert play(at_angles(ANGLES), seed=seed, fault=fault).statuses[1] == "suspect"


def test_one_wild_reading_costs_nothing():
    marked = rewrite("ue-2", lambda _, row: np.where(np.arange(len(row)) == 9, 0, row), ["search"])
    played = play(at_angles(ANGLES, 15), fault=marked)
    assert played.statuses == SERVED
    assert played.loss_db() < 1.3


def below_sensitivity(_, readings):
    return replace(readings, rssi_dbm=np.where(readings.rssi_dbm < -72, np.nan, readings.rssi_dbm))


def test_readings_missing_below_a_sensitivity_are_upper_limits():
    array = Array(36, 6)
    channels = at_angles(ANGLES, 18, array) * random_offsets(array)
    rounds = [play(channels, array=array, seed=seed, fault=below_sensitivity) for seed in range(8)]
    assert np.mean([played.loss_db() for played in rounds]) < 2
    assert all(p.outcome.chosen.min_snr_db < p.snr_db().min() + 2 for p in rounds)


def test_a_null_check_is_below_the_sensitivity_and_not_as_predicted():
    def fault(sweep, readings):
        null = rewrite("ue-2", lambda *_: np.nan, ["check"])(sweep, readings)
        return below_sensitivity(sweep, null or readings)

    played = play(at_angles(ANGLES, 18), fault=fault)
    assert played.outcome.chosen.min_snr_db < 19


def test_random_losses_are_not_taken_for_a_sensitivity():
    rounds = rounds_with(None, receiver=Receiver(loss=0.3))
    assert np.mean([played.loss_db() for played in rounds]) < 1.5
