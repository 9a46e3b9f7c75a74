"""Rounds that start from what is known: of the users, of the array, and of the time."""

from dataclasses import replace

import numpy as np
import pytest

from bscontrol.design.maxmin import design_maxmin
from bscontrol.lab.quality.air import Air, SceneAir
from bscontrol.lab.quality.memory import CASES, score_memory
from bscontrol.model.array import ArrayModel
from bscontrol.model.user import Known
from bscontrol.plans.array_learning import after_round
from bscontrol.plans.methods import plan
from bscontrol.plans.plan import Task, TaskError, run
from hw_drivers.array import Array
from hw_drivers.sim.channels import paper_paths
from hw_drivers.sim.irregular import IrregularArray
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings
from tests.plans.rounds import STANDARD, at_angles, draw, loss_db, play, random_offsets

ANGLES = [25.0, -40.0, 3.0]
USERS = ("ue-1", "ue-2", "ue-3")


def known_after(played):
    return {u.id: Known(u.estimate, u.receiver) for u in played.outcome.users if u.estimate}


@pytest.mark.parametrize(
    "receiver",
    [Receiver(), Receiver(samples=64), Receiver(best_beams=4), Receiver(scatter_db=3)],
    ids=["plain", "averaging", "best four", "scatter"],
)
@pytest.mark.parametrize("users", [USERS, None])
def test_known_users_cost_a_few_probes(receiver, users):
    known = known_after(play(at_angles(ANGLES), receiver=receiver))
    again = play(at_angles(ANGLES), receiver=receiver, seed=1, known=known, users=users)
    assert set(again.purposes) == {"verify"}
    assert again.probes <= 14
    assert again.loss_db() < 1.5
    assert [u.measured_snr_db for u in again.outcome.users] == pytest.approx(again.snr_db(), abs=2)
    assert [user.angle_deg for user in again.outcome.users] == pytest.approx(ANGLES, abs=0.3)


@pytest.mark.parametrize(
    "now",
    [
        at_angles([25.0, -40.0, 3.5]),
        at_angles([-10.0, 50.0, 33.0]),
        at_angles(ANGLES, [18, 18, 8]),
        at_angles(ANGLES, [18, 18, 28]),
        at_angles(ANGLES) + at_angles([0.0, 0.0, -20.0], [-90, -90, 18]),
    ],
    ids=["nudged", "all moved", "faded", "stronger", "new path"],
)
def test_a_wrong_memory_costs_probes_and_no_snr(now):
    known = known_after(play(at_angles(ANGLES)))
    for seed in range(5):
        again = play(now, seed=seed, known=known, users=USERS)
        assert "search" in again.purposes
        assert again.loss_db() < play(now, seed=seed).loss_db() + 0.7


def test_a_remembered_user_who_has_gone_is_not_served():
    known = known_after(play(at_angles(ANGLES)))
    again = play(at_angles(ANGLES, [18, -90, 18]), known=known, users=USERS)
    assert again.statuses == ["served", "unreachable", "served"]


def test_a_newcomer_costs_a_short_search():
    known = known_after(play(at_angles(ANGLES[:2])))
    for users in USERS, None:
        again = play(at_angles(ANGLES), known=known, users=users)
        assert again.statuses == ["served"] * 3
        assert again.probes < (72 if users else 120)
        assert again.loss_db() < 1.5


def learning(array, groups, model=None, receiver=None):
    """Each group's round, on what the earlier ones taught. Returns the rounds and the model."""
    model, rounds = model or ArrayModel.blank(array), []
    for seed, channels in enumerate(groups):
        told = {"response": model.response, "typical": model.typical}
        angles = model.true_angles and model.typical is None
        rounds.append(play(channels, "auto", array, receiver, seed, **told, true_angles=angles))
        model = after_round(model, rounds[-1].task, rounds[-1].outcome, None)
    return rounds, model


def test_offsets_are_learnt_from_one_round_and_again_when_they_change():
    model = None
    for boot in range(2):
        offsets = random_offsets(STANDARD, boot)
        groups = [at_angles(np.array([-50, -20, 10, 40]) + n) * offsets for n in range(3)]
        (first, *later), model = learning(STANDARD, groups, model)
        assert first.probes > 200
        assert all(each.probes < 130 and each.loss_db() < 1.5 for each in later)
        assert all(user.angle_deg is None for each in later for user in each.outcome.users)


def test_small_offsets_are_learnt_and_leave_the_angles_true():
    def third_round(seed):
        offsets = np.exp(1j * np.radians(25) * np.random.default_rng(seed).normal(size=64))
        groups = [at_angles(np.array([-50, -20, 10, 40]) + n) * offsets for n in (-2, -1, 1)]
        return learning(STANDARD, groups)[0][-1]

    rounds = [*map(third_round, range(7))]
    assert np.median([played.probes for played in rounds]) < 130
    for played in rounds:
        angles = [user.angle_deg for user in played.outcome.users]
        assert angles == pytest.approx([-49, -19, 11, 41], abs=0.3)


def test_an_ideal_array_is_left_as_it_is_even_if_its_users_are_estimated_blind():
    model = ArrayModel.blank(STANDARD)
    for seed in range(5):
        played = play(draw(seed, users=4, snr_db=24), "blind")
        model = after_round(model, played.task, played.outcome, None)
        assert model.response is None
        assert model.typical is None
    assert len(model.channels) > 12


def test_an_irregular_array_gets_a_prior_and_loses_it_when_it_is_another():
    array, rng = Array(32, 2), np.random.default_rng(1)

    def groups(count):
        layout = IrregularArray.draw(array, rng)
        return [18 * paper_paths(array, 3, rng).channels(array, None, layout) for _ in range(count)]

    def excess_db(played):
        ideal = design_maxmin(array, played.channels)
        return played.loss_db() - loss_db(array, played.channels, ideal)

    rounds, model = learning(array, groups(36))
    assert np.median([each.probes for each in rounds[12:]]) < rounds[0].probes / 2
    assert np.mean([*map(excess_db, rounds[12:])]) < 0.7
    doubting = play(groups(1)[0], array=array)
    assert len(after_round(model, doubting.task, doubting.outcome, None).channels) <= 3


def on_a_slow_board(seed, drift):
    users = [{"id": "a", "drift_deg_per_s": drift}, "b", "c"]
    air = SceneAir(SimSettings(beam_ms=20, seed=seed, users=users))
    outcome = run(plan("auto", Task(STANDARD, ("a", "b", "c"), beam_ms=20)), air)
    codes = outcome.chosen.codes
    return loss_db(STANDARD, air.channels, codes), air.probes, outcome.users[0].speed


@pytest.mark.long
def test_a_slow_round_leads_a_walking_user():
    loss, probes, speed = np.nanmedian(
        np.array([on_a_slow_board(seed, 2) for seed in range(40)], float), axis=0
    )
    assert loss < 2
    assert probes <= 80
    assert 0.6 < speed < 1.2  # 2° a second is 1.1 beamwidths at broadside


def test_a_slow_round_serves_still_users_as_well_as_a_fast_one():
    assert np.mean([on_a_slow_board(seed, 0)[0] for seed in range(20)]) < 1.2


def test_users_who_are_known_to_be_still_get_the_full_search_on_a_slow_board():
    played = play(at_angles(ANGLES), users=USERS, beam_ms=20, speeds=dict.fromkeys(USERS, 0.0))
    assert len(played.sweeps[0].beams) == 96


@pytest.mark.parametrize("deadline_ms", [40, 80, 150, 400])
def test_a_round_ends_by_its_deadline(deadline_ms):
    for seed in range(10):
        air = Air(STANDARD, draw(seed, snr_db=6), Receiver(), np.random.default_rng(seed))

        def timed(sweep, air=air):
            return replace(air(sweep), elapsed_ms=air.probes + 4.0 * air.sweeps)

        run(plan("auto", Task(STANDARD, USERS, beam_ms=1, deadline_ms=deadline_ms)), timed)
        assert air.probes + 4 * air.sweeps <= deadline_ms


def test_a_deadline_too_short_for_a_search_does_for_known_users():
    task = {"users": USERS, "beam_ms": 1, "deadline_ms": 5}
    with pytest.raises(TaskError, match="leaves time for 4"):
        play(at_angles(ANGLES), **task)
    known = known_after(play(at_angles(ANGLES)))
    assert play(at_angles(ANGLES), known=known, **task).loss_db() < 1.3
    assert play(at_angles([0.0, 10.0, 20.0]), known=known, **task).statuses == ["suspect"] * 3
    with pytest.raises(TaskError, match=r"needs 1 or more: raise it$"):
        play(at_angles(ANGLES), known=known, **task | {"deadline_ms": 1})


@pytest.mark.parametrize("deadline_ms", [5, 12])
@pytest.mark.parametrize("remembered", [2, 3], ids=["new", "once known"])
@pytest.mark.parametrize("status", ["silent", "suspect"])
def test_with_no_time_to_seek_one_user_the_others_are_served(status, remembered, deadline_ms):
    def mute(_, readings):
        rssi_dbm = np.where(np.array(readings.users)[:, None] == "ue-3", np.nan, readings.rssi_dbm)
        return replace(readings, rssi_dbm=rssi_dbm) if status == "silent" else None

    task = {"users": USERS, "beam_ms": 1, "deadline_ms": deadline_ms}
    known = known_after(play(at_angles(ANGLES[:remembered])))
    again = play(at_angles([*ANGLES[:2], -15.0]), known=known, fault=mute, **task)
    assert again.statuses == ["served", "served", status]
    assert again.loss_db(slice(2)) < 1.3
    assert again.probes <= deadline_ms


@pytest.mark.long
@pytest.mark.parametrize("case", CASES[:3], ids=lambda case: case.name)
def test_the_targets_of_reuse(case):
    got = score_memory(case, 60, seed=2)
    assert got.gap_db <= case.target.gap_db
    assert got.probes <= case.target.probes
