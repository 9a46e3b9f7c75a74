import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design.maxmin import design_maxmin
from bscontrol.plans.methods import METHODS, plan
from bscontrol.plans.plan import Task, TaskError, run
from bscontrol.probing.codebook import dft_codebook
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from tests.plans.rounds import (
    STANDARD,
    at_angles,
    draw,
    loss_db,
    misstate_noise,
    play,
    random_offsets,
    rewrite,
    snr_db,
)

ANGLES = [25.0, -40.0, 3.0]


def excess_db(seeds=20, array=STANDARD, level_db=18, **settings):
    """The mean loss against a design on the true channels."""
    losses = []
    for seed in range(seeds):
        channels = draw(seed, array, snr_db=level_db)
        ideal = loss_db(array, channels, design_maxmin(array, channels))
        losses.append(play(channels, array=array, seed=seed, **settings).loss_db() - ideal)
    return np.mean(losses)


def test_a_typical_auto_round_is_one_search_and_one_check_of_two_beams():
    played = play(at_angles(ANGLES))
    outcome = played.outcome
    assert (played.purposes, played.probes) == (["search", "check"], 98)
    assert [candidate.method for candidate in outcome.candidates] == ["subarray", "multipath"]
    assert np.array_equal(played.sweeps[1].beams, [c.codes for c in outcome.candidates])
    assert outcome.chosen.min_snr_db == max(c.min_snr_db for c in outcome.candidates)
    assert outcome.chosen.min_snr_db == min(user.measured_snr_db for user in outcome.users)
    assert outcome.bound_snr_db == pytest.approx(played.snr_db().min() + played.loss_db(), abs=0.3)
    assert outcome.geometry_fits


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_users_and_measures_its_beam(method):
    played = play(at_angles(ANGLES), method)
    users, coarse = played.outcome.users, method == "subarray"
    assert [user.angle_deg for user in users] == pytest.approx(ANGLES, abs=1.2 if coarse else 0.2)
    assert [user.path_snr_db for user in users] == pytest.approx([18] * 3, abs=1)
    assert [user.measured_snr_db for user in users] == pytest.approx(played.snr_db(), abs=1.2)
    for user in users:
        predicted = snr_db(STANDARD, user.channel, played.outcome.chosen.codes)
        assert user.predicted_snr_db == pytest.approx(predicted)
    assert played.loss_db() < (6 if coarse else 1.2)


def test_the_first_sweep_is_the_same_read_only_table_every_time():
    first, second = (play(draw(seed)).sweeps[0].beams for seed in range(2))
    assert first is second
    assert not first.flags.writeable


def test_the_same_readings_give_the_same_round():
    played = play(draw(3, snr_db=3))
    readings, sweeps = iter(played.readings), []
    again = run(plan("auto", played.task), lambda sweep: sweeps.append(sweep) or next(readings))
    assert "refine" in played.purposes
    assert all(np.array_equal(a.beams, b.beams) for a, b in zip(sweeps, played.sweeps, strict=True))
    assert np.array_equal(again.chosen.codes, played.outcome.chosen.codes)


@pytest.mark.parametrize(("iq", "retested"), [(False, [44, 46]), (True, [44, 45, 46])])
def test_subarray_sweeps_the_codebook_and_then_the_neighbours(iq, retested):
    played = play(at_angles([25.0]), "subarray", receiver=Receiver(iq=iq))
    assert played.purposes == ["search", "neighbours", "check"]
    assert np.array_equal(played.sweeps[0].beams, dft_codebook(STANDARD))
    assert np.array_equal(played.sweeps[1].beams, dft_codebook(STANDARD)[retested])


@pytest.mark.parametrize("method", ["subarray", "auto"])
def test_iq_is_not_added_across_runs(method):
    rng = np.random.default_rng(0)

    def unlock(_, readings):
        turns = np.exp(2j * np.pi * rng.random((len(readings.users), readings.iq.shape[1])))
        runs = np.arange(readings.iq.shape[1]) // 2
        return replace(readings, iq=readings.iq * turns[:, runs], coherent_beams=2)

    played = play(at_angles(ANGLES), method, receiver=Receiver(iq=True), fault=unlock)
    assert [user.path_snr_db for user in played.outcome.users] == pytest.approx([18] * 3, abs=0.7)


@pytest.mark.parametrize("method", METHODS)
def test_offsets_and_noise_shape_the_beam(method):
    channels = at_angles(ANGLES, 24)
    plain = play(channels, method).snr_db()
    needy = play(channels, method, offset_db={"ue-2": 6.0})
    noisy = play(channels * [[1], [0.5], [1]], method).snr_db()
    assert (needy.snr_db() - plain)[1] > 2
    assert (noisy + 6 - plain)[1] > 2
    margins = [user.measured_snr_db - 6 * (user.id == "ue-2") for user in needy.outcome.users]
    assert needy.outcome.chosen.min_snr_db == pytest.approx(min(margins))
    assert margins[int(needy.outcome.limiting_user[-1]) - 1] == pytest.approx(min(margins))


def test_each_users_own_noise_sets_its_snr():
    def louder(_, readings):
        rise = np.array([0.0, 20.0, 0.0])
        rssi_dbm = readings.rssi_dbm + rise[:, None]
        return replace(readings, rssi_dbm=rssi_dbm, noise_dbm=readings.noise_dbm + rise)

    plain, shifted = play(draw(1)).outcome, play(draw(1), fault=louder).outcome
    assert np.array_equal(plain.chosen.codes, shifted.chosen.codes)


@pytest.mark.parametrize("method", METHODS)
def test_a_calibrated_array_does_as_well_as_an_ideal_one(method):
    array = Array(32, 3)
    response = random_offsets(array)
    ideal, calibrated = [], []
    for seed in range(20):
        channels = draw(seed, array, snr_db=24)
        ideal.append(play(channels, method, array))
        calibrated.append(play(channels * response.conj(), method, array, response=response))
    for measure, allowed in ((lambda p: p.loss_db(), 0.5), (lambda p: p.probes, 10)):
        assert np.mean([*map(measure, calibrated)]) < np.mean([*map(measure, ideal)]) + allowed
    assert all(played.outcome.geometry_fits for played in calibrated)


@pytest.mark.parametrize(("method", "probes"), [("auto", 98), ("blind", 256)])
def test_dead_elements_cost_no_further_probes(method, probes):
    response = random_offsets(STANDARD) * (np.arange(64) % 10 > 0)
    channels = at_angles(ANGLES, 24) * response.conj()
    played = play(channels, method, response=response)
    assert played.probes <= probes
    assert played.loss_db() < 1.8
    assert all(not user.channel[::10].any() for user in played.outcome.users)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("stale", [False, True])
def test_unknown_offsets_contradict_the_geometry(method, stale):
    array = Array(32, 4)
    response = random_offsets(array, 9) if stale else None
    channels = at_angles(ANGLES, 24, array) * random_offsets(array)
    played = play(channels, method, array, response=response)
    assert not played.outcome.geometry_fits
    if method in ("auto", "blind"):
        assert played.outcome.chosen.method == "blind"
        assert played.loss_db() < 1.7
        assert all(user.angle_deg is None for user in played.outcome.users)


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "allowed_db"),
    [
        ({"receiver": Receiver(iq=True)}, 0.2),
        ({"receiver": Receiver(step_db=0)}, 0.3),
        ({"receiver": Receiver(step_db=4)}, 0.6),
        ({"receiver": Receiver(loss=0.3)}, 0.6),
        ({"receiver": Receiver(floor_dbm=-80)}, 0.6),
        ({"receiver": Receiver(step_db=2, best_beams=4)}, 0.7),
        ({"receiver": Receiver(best_beams=1)}, 1.2),
        ({"fault": misstate_noise(6)}, 0.5),
        ({"fault": misstate_noise(-6)}, 0.5),
        ({"level_db": 80}, 0.15),
        ({"array": Array(64, 6, rows=8)}, 0.4),
        ({"array": Array(36, 5, spacing=0.3)}, 0.5),
        ({"array": Array(20, 10, spacing=1.4)}, 0.5),
        ({"array": Array(16, 1)}, 0.5),
        ({"array": Array(2, 3)}, 0.3),
        ({"max_probes": 66}, 1.5),
        ({"max_probes": 40, "level_db": 24}, 1.2),
    ],
    ids=lambda value: re.sub(r" at 0x\w+", "", str(value)),
)
def test_auto_stays_near_a_design_on_the_true_channels(settings, allowed_db):
    assert excess_db(**settings) < allowed_db


def test_a_planar_array_reports_elevation():
    array, azimuth, elevation = Array(48, 6, rows=6), np.radians(30), np.radians(-20)
    channel = 20 * array.steering([np.sin(azimuth) * np.cos(elevation)], [np.sin(elevation)])
    (user,) = play(channel, array=array).outcome.users
    assert (user.angle_deg, user.elevation_deg) == pytest.approx((30, -20), abs=0.5)


def test_the_largest_array_on_a_budget_far_below_its_codebook():
    array = Array(1024, 6)
    played = play(at_angles(ANGLES, array=array), array=array, max_probes=160)
    assert played.probes <= 160
    assert played.loss_db() < 1.5


def test_further_probes_go_to_a_weak_user():
    played = play(at_angles(ANGLES, [18, -4, 18]))
    aimed = played.sweeps[played.purposes.index("refine")].beams
    gains = np.mean(np.abs(at_angles(ANGLES, 0).conj() @ STANDARD.weights(aimed).T) ** 2, axis=1)
    assert gains[1] > 10 * gains[[0, 2]].max()


def test_the_air_overrules_the_prediction():
    fault = rewrite("ue-1", lambda _, row: row - [0, 15], ["check"])
    outcome = play(at_angles(ANGLES), fault=fault, max_probes=98).outcome
    assert outcome.chosen.method == "subarray"


def test_a_narrow_upset_is_measured_again():
    def glitch(sweep, row):
        return row + np.array([1, 0]) if len(sweep.beams) == 2 else row

    played = play(at_angles([24.6], 30), fault=rewrite("ue-1", glitch, ["check"]))
    assert played.purposes == ["search", "check", "check"]


def test_a_user_who_moves_during_the_round_is_caught_by_the_check():
    before, after = at_angles(ANGLES), at_angles([25.0, -40.0, 4.2])
    live = before.copy()

    def move(*_):
        live[:] = after

    played = play(live, fault=move)
    assert played.purposes[:3] == ["search", "check", "refine"]
    assert played.loss_db() < play(before).loss_db() + 2.5


@pytest.mark.parametrize(
    ("method", "task", "advice"),
    [
        ("subarray", {"max_probes": 64}, "65 probes or more.*use auto"),
        ("auto", {"max_probes": 5}, "12 probes or more"),
        ("fastest", {}, "use one of auto"),
        ("auto", {"users": tuple(map(str, range(257)))}, "1 to 256 users"),
        ("auto", {"response": np.ones(32, complex)}, "calibrate again"),
    ],
)
def test_an_impossible_task_says_what_to_change(method, task, advice):
    with pytest.raises(TaskError, match=advice):
        plan(method, Task(STANDARD, **task))


def test_too_many_reporters():
    with pytest.raises(TaskError, match=r"257 users reported.*name the users"):
        play(draw(0, users=257))


@given(
    method=st.sampled_from(METHODS),
    shape=st.sampled_from([(1, 2), (1, 3), (1, 8), (1, 21), (2, 2), (3, 4), (5, 1)]),
    bits=st.integers(1, 10),
    levels_db=st.lists(st.sampled_from([-60, 0, 10, 25, 140]), min_size=1, max_size=6),
    receiver=st.builds(
        Receiver,
        step_db=st.sampled_from([0, 1, 6]),
        floor_dbm=st.sampled_from([None, -80]),
        loss=st.sampled_from([0, 0.3, 0.95]),
        iq=st.booleans(),
        best_beams=st.sampled_from([None, None, 1, 8]),
        report_loss=st.sampled_from([0, 0.3]),
    ),
    max_probes=st.none() | st.integers(22, 150),
    garbage=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_round_is_finite_valid_and_within_its_budget(
    method, shape, bits, levels_db, receiver, max_probes, garbage, seed
):
    array, rng = Array(shape[0] * shape[1], bits, rows=shape[0]), np.random.default_rng(seed)
    channels = draw(seed, array, len(levels_db), 0) * 10 ** (np.array(levels_db)[:, None] / 20)
    fault = rewrite("ue-1", lambda _, row: rng.uniform(-250, 60, len(row))) if garbage else None
    played = play(channels, method, array, receiver, seed, fault, max_probes=max_probes)
    outcome = played.outcome

    assert played.probes <= (max_probes or 512)
    for sweep in played.sweeps:
        array.check(sweep.beams)
    assert (outcome.chosen is not None) == ("served" in played.statuses)
    numbers = [outcome.bound_snr_db, *(candidate.min_snr_db for candidate in outcome.candidates)]
    for user in outcome.users:
        assert (user.reason is None) == (user.status == "served")
        assert user.channel is not None or user.status != "served"
        numbers += [user.angle_deg, user.path_snr_db, user.predicted_snr_db, user.measured_snr_db]
    assert np.isfinite([number for number in numbers if number is not None]).all()


@pytest.mark.long
def test_warm_up_leaves_nothing_to_compile():
    script = """
from numba.core import event
from bscontrol.plans.methods import METHODS, warm_up
from bscontrol.offline.users import Given
from bscontrol.offline.design import design_offline, redesign
from tests.plans.rounds import *

event.register("numba:compiler_lock", loads := event.RecordingListener())
warm_up()
before = len(loads.buffer)
array = Array(12, 2, rows=3)
for method in METHODS:
    for receiver in Receiver(iq=True), Receiver(best_beams=2, floor_dbm=-85):
        channels = draw(0, array, snr_db=10) * random_offsets(array)
        played = play(channels, method, array, receiver, response=random_offsets(array, 1))
        redesign("auto", played.task, [*zip([s.beams for s in played.sweeps], played.readings)])
    design_offline(array, [Given("a", channel=channels[0]), Given("b", 1, 20, None, 10)], method)
assert len(loads.buffer) == before > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
