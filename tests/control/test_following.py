"""Tracking in a live cell, beside a scheduler, and what is overheard of users nobody asked."""

import asyncio
import time

import pytest

from bscontrol.models import GroupRequest, RoundRequest, UserRequest
from hw_drivers.driver import BoardRefusedError
from tests.control.rig import events_until, rig
from tests.control.test_groups import trained_group, updates
from tests.processes import eventually


async def after_updates(lab, count):
    with lab.events() as reader:
        return await events_until(reader, updates(count))


async def until(condition):
    """Checked on the loop, which the memory belongs to."""
    loop = asyncio.get_running_loop()

    async def check():
        return condition()

    await asyncio.to_thread(
        eventually, lambda: asyncio.run_coroutine_threadsafe(check(), loop).result()
    )


def is_trackings_round(event):
    return event["data"].get("trigger") == "tracking"


async def test_a_group_off_air_is_followed_and_never_takes_the_array(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "moving", "bc", track=True)
        still = await trained_group(lab, "still", "a")
        lab.board.sim.scene.move("b", -10)
        with lab.events() as reader:
            seen = await events_until(reader, is_trackings_round)
        assert not next(filter(is_trackings_round, seen))["data"]["applied"]
        assert lab.cell.beam().codes == still.beam.codes
        _, recording = await lab.cell.record(still.id + 1)
        assert set(recording.task.known) == {"c"}
        await lab.cell.activate("moving")
        assert lab.true_snr_db()["b"] == pytest.approx(lab.cell.group("moving").min_snr_db, abs=2)


async def test_switches_faster_than_reports_do_not_starve_tracking(tmp_path):
    async with rig(tmp_path, report_timeout_ms=60_000) as lab:
        await trained_group(lab, "left", "ab", track=True)
        await trained_group(lab, "right", "bc", track=True)
        held = []
        lab.board.tamper = lambda report: held.append(report) or []

        async def schedule():
            while True:
                due = held.copy()
                held.clear()
                for name in ("left", "right"):
                    await lab.cell.activate(name)
                    await asyncio.sleep(0.001)
                for report in due:
                    lab.cell.inbox.take(report)

        scheduler = asyncio.create_task(schedule())
        for step in range(1, 11):
            lab.board.sim.scene.move("b", 5 + 0.2 * step)
            await after_updates(lab, 4)
        scheduler.cancel()
        await asyncio.wait([scheduler])
        assert lab.cell.user("b").channel.angle_deg == pytest.approx(7, abs=0.5)


async def test_tracking_keeps_to_its_share_of_a_slow_board(tmp_path):
    async with rig(tmp_path, beam_ms=2, track_share=0.1, elements=16) as lab:
        await trained_group(lab, "g", "a", track=True)
        await after_updates(lab, 1)
        probes = lab.site.context.metrics.registry.get_sample_value
        before, started = probes("bscontrol_probes_total", {"cell": "lab"}), time.monotonic()
        await after_updates(lab, 12)
        swept = probes("bscontrol_probes_total", {"cell": "lab"}) - before
        assert 0.002 * swept / (time.monotonic() - started) < 0.13


async def test_refused_sweeps_show_until_they_end(tmp_path):
    class Stubborn(dict):
        def pop(self, _):
            return BoardRefusedError("too hot")

    async with rig(tmp_path) as lab:
        assert lab.cell.info().tracking.status == "off"
        await trained_group(lab, "g", "a", track=True)
        lab.board.faults = Stubborn(sweep=None)
        await until(lambda: lab.cell.info().tracking.status == "failing")
        assert "too hot" in lab.cell.info().tracking.reason
        labels, registry = {"cell": "lab", "cause": "refused"}, lab.site.context.metrics.registry
        assert registry.get_sample_value("bscontrol_tracking_failures_total", labels) >= 1
        lab.board.faults = {}
        await until(lambda: lab.cell.info().tracking.status == "running")


async def test_a_group_that_has_fallen_silent_shows_until_it_is_back(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "a", track=True)
        heard, lab.board.tamper = lab.board.tamper, lambda report: []
        await until(lambda: lab.cell.info().tracking.status == "failing")
        assert lab.cell.info().tracking.reason == "group 'g': none of its members can be served"
        lab.board.tamper = heard
        await until(lambda: lab.cell.info().tracking.status == "running")


@pytest.mark.parametrize("board", [{}, {"elements": 16, "slots": 64, "writable": False}])
async def test_a_tracked_user_is_measured_anew_against_a_new_noise(tmp_path, board):
    async with rig(tmp_path, **board) as lab:
        await trained_group(lab, "g", "a", track=True)
        before = lab.cell.user("a").channel.best_snr_db
        with lab.events() as reader:
            await lab.cell.put_user("a", UserRequest(noise_dbm=-87))
            await events_until(reader, is_trackings_round)
        assert lab.cell.user("a").channel.best_snr_db == pytest.approx(before - 3, abs=1)


async def test_a_new_method_takes_effect(tmp_path):
    async with rig(tmp_path) as lab:
        await trained_group(lab, "g", "ab", track=True)
        with lab.events() as reader:
            await lab.cell.put_group(
                "g", GroupRequest(users=["a", "b"], method="subarray", track=True)
            )
            seen = await events_until(reader, is_trackings_round)
        done = next(filter(is_trackings_round, seen))["data"]
        assert (done["method"], done["applied"]) == ("subarray", True)


async def test_a_round_that_is_not_applied_stays_the_groups(tmp_path):
    async with rig(tmp_path) as lab:
        first = await trained_group(lab, "g", "ab", track=True)
        second = await lab.cell.train(RoundRequest(group="g", apply=False))
        await after_updates(lab, 5)
        assert (lab.cell.group("g").beam, lab.cell.beam().round) == (second.beam, first.id)
        for step in range(1, 8):
            lab.board.sim.scene.move("b", 5 + 0.2 * step)
            await after_updates(lab, 2)
            assert lab.cell.group("g").round >= second.id
        assert lab.cell.group("g").beam != second.beam


@pytest.mark.parametrize("late", [False, True])
async def test_a_user_who_was_not_asked_is_learnt_followed_and_doubted(tmp_path, late):
    async with rig(tmp_path) as lab:
        held = []
        if late:
            lab.board.tamper = lambda r: [r] if r.user == "a" else held.append(r) or []

        async def overheard(condition, **request):
            await lab.cell.train(RoundRequest(users=["a"], **request))
            while held:
                lab.cell.inbox.take(held.pop(0))
            await until(lambda: (channel := lab.cell.user("c").channel) and condition(channel))

        await overheard(lambda channel: channel.angle_deg == pytest.approx(25, abs=0.3))
        lab.board.sim.scene.move("c", 25.6)
        await overheard(lambda channel: channel.angle_deg == pytest.approx(25.6, abs=0.3))
        lab.board.sim.scene.move("c", -60)
        await overheard(lambda c: c.status == "suspect", method="multipath", max_probes=40)
        assert not lab.cell.info().dropped_reports
