"""Tracking, scored on the true channels."""

from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bscontrol.design.bound import snr_bound
from bscontrol.design.maxmin import design_maxmin
from bscontrol.design.objective import snrs
from bscontrol.lab.quality.air import Air, SceneAir
from bscontrol.lab.quality.evaluation import gap_db
from bscontrol.lab.quality.tracking import (
    OfflineCell,
    drift,
    playback,
    score_slots,
    score_tracking,
    track,
)
from bscontrol.plans.plan import Task, TaskError
from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from hw_drivers.sim.settings import SimSettings

ARRAY = Array(32, 5)
STANDARD = Array(64, 6)
DIRECTIONS = np.array([-0.6, 0.1, 0.45])


def walking(updates, beamwidths, array=ARRAY):
    """Three users in clear sight. On a planar array they climb as well."""
    moved = np.arange(updates)[:, None] * np.array([1, -1, 1]) * 2 * beamwidths
    return 8 * array.steering(DIRECTIONS + moved / array.columns, moved / array.rows)


def air_for(course, array=ARRAY, receiver=None, seed=0):
    return Air(array, course[0], receiver or Receiver(), np.random.default_rng(seed))


def tracked(course, method="auto", array=ARRAY, receiver=None, **task):
    air = air_for(course, array, receiver)
    result = track(Task(array, air.users, **task), method, course, air)
    pairs = zip(course, result.codes, strict=True)
    return result, np.array([gap_db(array, h, codes, snr_bound(h) or 1) for h, codes in pairs])


def started(air, users=None, method="auto", measure=None):
    groups, clock = {"g": users or air.users}, count(step=0.05).__next__
    cell = OfflineCell(Task(air.array), method, groups, air, clock)
    cell.train("g")
    cell.air = measure or air
    return cell


def members(cell):
    known = cell.memory.entries(cell.groups["g"].users)
    return list(cell.tracker.describe("g", cell.groups["g"], known))


def walk(updates, walkers=3, **settings):
    """Three users in a simulated cell. Returns the gaps, and the rounds that tracking ran."""
    users = [
        {"id": str(place), "angle_deg": angle, "drift_deg_per_s": 3 * (place < walkers)}
        for place, angle in enumerate((-35, -5, 20))
    ]
    air = SceneAir(SimSettings(elements=32, bits=5, users=users, **settings))
    cell, gaps, rounds = started(air), [], 0
    for _ in range(updates):
        air.now += 0.1
        rounds += cell.update()
        best = design_maxmin(air.array, air.channels)
        least = snrs(air.array, air.channels, np.array([best, cell.groups["g"].codes])).min(axis=1)
        gaps.append(10 * np.log10(least[0] / least[1]))
    return np.array(gaps), rounds


@pytest.mark.parametrize("scatter", [False, True])
def test_drifting_users_are_held_within_1_db_of_retraining_on_a_third_of_the_probes(scatter):
    score, _, _ = score_tracking(drift(STANDARD, 3, 30, 0.1, scatter), draws=12, seed=1)
    assert score.gap_db < score.retraining_gap_db + 1 < score.frozen_gap_db
    assert score.probes < score.retraining_probes / 3


def test_the_walker_is_within_3_db_three_updates_after_losing_the_direct_path(public_data):
    motion = playback(STANDARD, 1, public_data / "nist_lroom_walk_60ghz.csv", 10)
    corner = replace(motion, draw=lambda rng: motion.draw(rng)[120:135])
    _, _, [recovery] = score_tracking(corner, draws=20, seed=1)
    assert recovery.snapshot == 10
    assert recovery.worst_gap_db < 3


@pytest.mark.parametrize("method", ["auto", "subarray", "multipath", "blind"])
def test_standing_still_costs_about_one_probe_an_update(method):
    probes = []
    for seed in range(8):
        still = drift(ARRAY, 3, 80, 0.0)
        result, gaps = tracked(still.course(still.draw(np.random.default_rng(seed))), method)
        probes.append(result.probes[1:].mean())
        assert gaps[-1] < gaps[0] + 1
    assert np.mean(probes) < 1.7


@pytest.mark.parametrize(
    ("array", "receiver"),
    [
        (Array(64, 4, rows=8), Receiver()),
        (Array(13, 2), Receiver()),
        (Array(32, 1), Receiver()),
        (ARRAY, Receiver(iq=True)),
        (ARRAY, Receiver(best_beams=4)),
        (ARRAY, Receiver(loss=0.15)),
        (ARRAY, Receiver(floor_dbm=-75)),
        (ARRAY, Receiver(step_db=2)),
    ],
    ids=["planar", "small", "one bit", "iq", "best four", "lossy", "floor", "coarse"],
)
def test_any_array_and_receiver_is_followed_with_few_rounds(array, receiver):
    result, gaps = tracked(walking(30, 0.1, array), array=array, receiver=receiver)
    assert gaps.mean() < gaps[0] + 1
    assert result.retrained[1:].sum() <= 3


@pytest.mark.parametrize(("method", "known"), [("blind", False), ("auto", False), ("auto", True)])
def test_users_are_followed_through_element_offsets(method, known):
    response = np.exp(2j * np.pi * np.random.default_rng(1).random(ARRAY.elements))
    course = walking(30, 0.1) * response.conj()
    result, gaps = tracked(course, method, response=response if known else None)
    assert gaps.mean() < 1.7
    assert not result.retrained[1:].any()


def test_the_papers_method_is_only_watched_and_run_again():
    result, gaps = tracked(walking(40, 0.1), "subarray")
    changed = (result.codes[1:] != result.codes[:-1]).any(axis=1)
    assert 0 < changed.sum() <= result.retrained[1:].sum() < 20
    assert gaps.mean() < gaps[0] + 2


def test_users_who_keep_their_course_are_refitted_at_every_other_update():
    result, gaps = tracked(walking(50, 0.09))
    assert 0.4 < np.mean(result.probes[10:] <= 5) < 0.6
    assert gaps[10:].mean() < gaps[0] + 0.2


@pytest.mark.parametrize("at", [20, 21, 22])
@pytest.mark.parametrize("pace", [0, -1, 2], ids=["stop", "turn back", "hurry"])
def test_a_change_of_course_costs_no_round(at, pace):
    steps = np.r_[np.arange(at), at - 1 + pace * np.arange(1, 16)]
    result, gaps = tracked(walking(60, 0.09)[steps])
    assert not result.retrained[1:].any()
    assert gaps.max() < gaps[0] + 1.5


@pytest.mark.parametrize("at", [20, 21])
def test_a_blockage_is_met_at_once_between_two_refits_too(at):
    course = walking(24, 0.09)
    course[at:, 0] = 2 * ARRAY.steering(0.8)
    result, gaps = tracked(course)
    assert np.flatnonzero(result.retrained).tolist() == [0, at]
    assert gaps[at:].max() < 2


def test_a_users_offset_holds_while_it_moves():
    course = walking(20, 0.1)
    result, _ = tracked(course, offset_db={"ue-2": 6.0})
    snr_db = 20 * np.log10(np.abs(course[-1].conj() @ ARRAY.weights(result.codes[-1])))
    assert snr_db[1] - snr_db[[0, 2]].min() == pytest.approx(6, abs=1.5)


def test_an_update_gives_each_users_angle_and_snr():
    course = walking(12, 0.1)
    air = air_for(course)
    cell = started(air)
    for air.channels in course:
        cell.update()
    expected = ARRAY.angle_deg(DIRECTIONS + np.array([1, -1, 1]) * 2.2 / ARRAY.elements)
    assert [user.angle_deg for user in members(cell)] == pytest.approx(expected, abs=0.5)
    assert [user.measured_snr_db for user in members(cell)] == pytest.approx([27.5] * 3, abs=2)


def test_a_blockage_and_its_end_are_each_met_by_one_round():
    course = walking(80, 0)
    course[10:40, 0] *= 0.01
    course[:, 0] += 2 * ARRAY.steering(0.8)
    result, gaps = tracked(course)
    _, blocked, cleared = np.flatnonzero(result.retrained)
    assert (blocked, cleared <= 60) == (10, True)
    assert gaps[10:40].mean() < 1.5
    assert gaps[-1] < 1.5


def test_a_user_is_lost_after_three_missed_reports():
    air = air_for(walking(1, 0))
    cell, air.users = started(air), ("ue-1", "ue-2", "someone else")
    assert [cell.update() for _ in range(4)] == [0, 0, 1, 0]
    assert [user.status for user in members(cell)] == ["served", "served", "silent"]


def test_a_silent_user_is_seldom_waited_for_and_is_noticed_on_its_return():
    air, sweeps = air_for(walking(1, 0)), []
    cell = started(air, ("ue-1", "ue-2", "late"), measure=lambda s: sweeps.append(s) or air(s))
    assert not any(cell.update() for _ in range(100))
    assert members(cell)[2].status == "silent"
    assert sum("late" in sweep.users for sweep in sweeps) <= 8
    air.users = ("ue-1", "ue-2", "late")
    assert any(cell.update() for _ in range(20))


def test_groups_in_slots_are_all_kept_near_the_bound_on_500_probes_a_second():
    score = score_slots(STANDARD, draws=3, seed=1)
    assert score.median_gap_db < 1.8
    assert score.gap_db_at_90 < 3
    assert score.probes_per_s < 500


@pytest.mark.parametrize(
    "settings",
    [
        {"irregular": True},
        {"bandwidth_mhz": 800, "samples": 64},
        {"snr_db": -6, "samples": 256},
        {"snr_db": -6, "samples": 256, "noise_free": True},
    ],
    ids=["irregular", "wide band", "weak and averaged", "weak and noise-free"],
)
def test_users_who_are_no_clear_paths_are_followed_too(settings):
    gaps, rounds = zip(*(walk(30, seed=seed, **settings) for seed in range(3)), strict=True)
    assert np.mean(gaps) < 1
    assert sum(rounds) <= 3


def test_still_users_whose_readings_scatter_by_3_db_cause_no_rounds():
    assert [walk(100, 0, scatter_db=3, seed=seed)[1] for seed in range(4)] == [0] * 4


@pytest.mark.parametrize("blocked", [[0], [0, 1, 2]], ids=["one", "everyone"])
@pytest.mark.parametrize(("strength", "patience"), [(1, 20), (0.15, 80)], ids=["strong", "weak"])
def test_blocked_users_cost_no_rounds_until_they_return(blocked, strength, patience):
    course = walking(181, 0)
    course[:100, blocked] *= 1e-4
    course[100:, blocked] *= strength
    result, gaps = tracked(course)
    assert 100 <= np.flatnonzero(result.retrained)[1] <= 100 + patience
    assert gaps[-1] < 3


@pytest.mark.parametrize("fade", [30, 45, 60])
def test_a_weak_user_is_soon_served_again_after_a_short_fade(fade):
    course = walking(fade + 30, 0)
    course[:, 0] *= 0.15
    course[fade : fade + 3, 0] *= 1e-4
    _, gaps = tracked(course)
    assert gaps[fade + 3] > 10
    assert gaps[-1] < 3


def test_a_user_at_the_noise_is_given_a_better_path_that_random_beams_cannot_show():
    course = walking(220, 0)
    course[:, 0] *= 0.04
    course[120:, 0] += 1.3 * ARRAY.steering([-9 / 32])[0]
    found = 0
    for seed in range(8):
        air = air_for(course, seed=seed)
        result = track(Task(ARRAY, air.users), "auto", course, air)
        assert result.probes[1:120].mean() < 5
        found += gap_db(ARRAY, course[-1], result.codes[-1], snr_bound(course[-1])) < 3
    assert found >= 6


def test_a_user_who_is_heard_between_rounds_but_never_in_them_is_retried_ever_more_rarely():
    course = walking(400, 0)

    class Fickle(Air):
        def __call__(self, sweep):
            readings = super().__call__(sweep)
            if sweep.purpose == "search":
                readings.rssi_dbm[-1] = np.nan
            return readings

    air = Fickle(ARRAY, course[0], Receiver(), np.random.default_rng(0))
    waits = np.diff(np.flatnonzero(track(Task(ARRAY, air.users), "auto", course, air).retrained))
    assert 3 <= len(waits) <= 6
    assert (np.diff(waits) > 0).all()


@given(
    st.sampled_from([Array(2, 1), Array(5, 3), Array(8, 2, rows=2), Array(4, 10, rows=4)]),
    st.sampled_from(["auto", "subarray", "multipath", "blind"]),
    st.lists(st.floats(-250, 60) | st.just(np.nan), min_size=1, max_size=7),
)
def test_no_readings_give_an_invalid_beam_or_number(array, method, values):
    air = air_for(walking(1, 0, array), array)

    def measure(sweep):
        readings = air(sweep)
        return replace(readings, rssi_dbm=np.resize(values, readings.rssi_dbm.shape))

    cell = started(air, method=method, measure=measure)
    for _ in range(5):
        with suppress(TaskError):
            cell.update()
        if (codes := cell.groups["g"].codes) is not None:
            array.check(codes)
        for user in members(cell):
            numbers = user.angle_deg, user.path_snr_db, user.predicted_snr_db, user.measured_snr_db
            assert np.isfinite([number or 0 for number in numbers]).all()


@pytest.mark.parametrize("fault", ["jitter", "noise_dbm too low", "offsets under subarray"])
def test_a_model_that_never_fits_does_not_cause_endless_rounds(fault):
    class Faulty(Air):
        def __call__(self, sweep):
            readings = super().__call__(sweep)
            shift, jitter = 10 * fault.startswith("noise"), float(fault == "jitter")
            return replace(readings, rssi_dbm=self.rng.normal(readings.rssi_dbm + shift, jitter))

    rounds = []
    for seed in range(6):
        rng, still = np.random.default_rng(seed), drift(ARRAY, 3, 150, 0.0)
        course, method = still.course(still.draw(rng)), "auto"
        if fault.startswith("offsets"):
            course, method = course * np.exp(6j * rng.random(ARRAY.elements)), "subarray"
        air = Faulty(ARRAY, course[0], Receiver(), rng)
        rounds.append(track(Task(ARRAY, air.users), method, course, air).retrained[1:].sum())
    assert np.mean(rounds) < 3
