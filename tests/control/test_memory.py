"""What a cell remembers of its users, and what callers get from that."""

import asyncio
import gc
import weakref
from dataclasses import fields, replace
from unittest.mock import Mock

import numpy as np
import pytest

from bscontrol.api.answers import in_pieces
from bscontrol.control import recall, runner
from bscontrol.control.errors import ConflictError, NotNowError
from bscontrol.control.trainer import Order
from bscontrol.estimation.estimate import Estimate
from bscontrol.model import memory as limits
from bscontrol.model.memory import Memory, Remembered
from bscontrol.model.receiver import ReceiverModel
from bscontrol.models import GroupRequest, RoundRecord, RoundRequest, UserRequest
from bscontrol.offline import records
from bscontrol.plans import reuse
from bscontrol.plans.array_learning import lessons
from bscontrol.plans.plan import UNSOUGHT, Task, TaskError, UserOutcome
from bscontrol.plans.remembering import remember
from bscontrol.plans.timing import probes_in_time
from bscontrol.store.packing import pack, unpack
from bscontrol.store.store import StorageError
from hw_drivers.array import Array
from hw_drivers.limits import MAX_CELL_USERS
from tests.control.rig import rig


async def exported(done, recording):
    answer = in_pieces(records.describe(done, recording))
    if not hasattr(answer, "body_iterator"):
        return RoundRecord.model_validate_json(answer.body)
    return RoundRecord.model_validate_json(b"".join([part async for part in answer.body_iterator]))


async def test_a_round_leaves_each_users_channel_until_it_is_forgotten(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_user("a", UserRequest())
        assert lab.cell.user("a").channel is None
        await lab.cell.train(RoundRequest(users=["a", "ghost"]))
        channel = lab.cell.user("a").channel
        best = 20 * np.log10(np.abs(lab.board.sim.scene.channels()[0]).sum() / 8)
        assert (channel.status, channel.angle_deg) == ("served", pytest.approx(-40, abs=1))
        assert channel.best_snr_db == pytest.approx(best, abs=1)
        assert lab.cell.memory.get("ghost").status == "silent"
        await lab.cell.forget()
        assert lab.cell.user("a").channel is None


async def test_a_group_of_known_users_has_a_beam_and_its_snr_without_a_round(tmp_path):
    async with rig(tmp_path) as lab:
        assert (await lab.cell.put_group("g", GroupRequest(users=["a", "b"]))).beam is None
        await lab.cell.train(RoundRequest(users=["a", "b", "c"]))
        lab.board.commands.clear()
        await lab.cell.activate("g")
        pair = lab.cell.group("g")
        assert pair.min_snr_db == pytest.approx(min(map(lab.true_snr_db().get, "ab")), abs=1)
        assert pair.age_ms >= 0
        assert (await lab.cell.leave("g", "b")).min_snr_db > pair.min_snr_db + 1
        assert lab.board.commands == ["apply"]
        assert (await lab.cell.join("g", "stranger")).min_snr_db is None
        with pytest.raises(ConflictError, match="run a round"):
            await lab.cell.activate("g")


async def test_a_leave_keeps_the_beam_even_when_nobody_is_known(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a", "b", "c"]))
        done = await lab.cell.train(RoundRequest(group="g"))
        await lab.cell.forget()
        await lab.cell.leave("g", "c")
        assert (await lab.cell.activate("g")).codes == done.beam.codes


async def test_a_channel_does_not_outlast_the_noise_that_it_was_measured_against(tmp_path):
    async with rig(tmp_path, users=[{"id": "a", "angle_deg": 10.0}]) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a"]))
        await lab.cell.train(RoundRequest(group="g"))
        await lab.cell.put_user("a", UserRequest(offset_db=3))
        assert lab.cell.group("g").min_snr_db == pytest.approx(lab.true_snr_db()["a"] - 3, abs=1)
        await lab.cell.put_user("a", UserRequest(noise_dbm=-80))
        assert lab.cell.user("a").channel.best_snr_db is None
        assert lab.cell.group("g").min_snr_db is None
        assert (await lab.cell.train(RoundRequest(group="g", reuse=True))).status == "ok"


async def test_nor_does_one_from_a_round_during_which_the_noise_was_changed(tmp_path):
    async with rig(tmp_path) as lab:
        lab.board.answering.clear()
        training = asyncio.create_task(lab.cell.train(RoundRequest(users=["a", "b"])))
        await lab.board.until(lambda: lab.board.commands)
        await lab.cell.put_user("a", UserRequest(noise_dbm=-80))
        await lab.cell.put_user("b", UserRequest(offset_db=2))
        lab.board.answering.set()
        await training
        changed, same = (lab.cell.user(name).channel for name in "ab")
        assert (changed.best_snr_db, same.status) == (None, "served")
        assert "noise_dbm has changed" in changed.reason


async def test_a_silent_member_is_named_and_does_not_cost_its_group_a_beam(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.train(RoundRequest())
        await lab.cell.put_group("g", GroupRequest(users=["a", "ghost"]))
        await lab.cell.train(RoundRequest(group="g"))
        joined = await lab.cell.join("g", "b")
        await lab.cell.activate("g")
        assert joined.left_out == ["ghost"]
        assert joined.min_snr_db == pytest.approx(min(map(lab.true_snr_db().get, "ab")), abs=1)
        assert (await lab.cell.put_group("h", GroupRequest(users=["a", "ghost"]))).beam is None


@pytest.mark.parametrize("leaving", [[], ["b"]], ids=["a round's beam", "one from memory"])
async def test_a_member_who_is_back_is_in_its_groups_next_beam(tmp_path, leaving):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a", "b", "c"]))
        await lab.cell.train(RoundRequest(group="g"))
        heard, lab.board.tamper = lab.board.tamper, lambda report: [report] * (report.user != "c")
        await lab.cell.train(RoundRequest(group="g"))
        await lab.cell.put_user("c", UserRequest(noise_dbm=-90))
        for user in leaving:
            await lab.cell.leave("g", user)
        assert lab.cell.group("g").left_out == ["c"]
        lab.board.tamper = heard
        await lab.cell.train(RoundRequest(users=["c"], apply=False))
        await lab.cell.activate("g")
        assert lab.true_snr_db()["c"] > 25


async def test_a_round_too_short_to_seek_a_moved_user_leaves_that_to_the_next(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.train(RoundRequest(users=["a", "b"]))
        lab.board.sim.scene.move("b", -55)
        short = RoundRequest(users=["a", "b"], reuse=True, max_probes=18)
        assert [(await lab.cell.train(short)).status for _ in range(2)] == ["partial", "ok"]


def test_a_user_whom_a_round_had_no_time_for_is_remembered_as_before():
    memory, task = Memory(), Task(Array(8, 3))
    remember(memory, task, [UserOutcome("a", "silent")], 0.0, None)
    remember(memory, task, [UserOutcome(user, "suspect", UNSOUGHT) for user in "ab"], 1.0, None)
    assert (memory.get("a").status, memory.get("b")) == ("silent", None)


async def test_known_users_have_a_beam_in_place_of_one_from_another_board(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a", "b"]))
        await lab.cell.train(RoundRequest(group="g"))
    async with rig(tmp_path, elements=32) as lab:
        await lab.cell.train(RoundRequest())
        assert len((await lab.cell.activate("g")).codes) == 32


async def test_callers_who_ask_for_a_groups_beam_at_once_share_one_design(tmp_path, monkeypatch):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a", "b"]))
        await lab.cell.train(RoundRequest())
        monkeypatch.setattr(runner, "_INLINE_DESIGN", 0)
        monkeypatch.setattr(recall, "design_maxmin", design := Mock(wraps=recall.design_maxmin))
        await asyncio.gather(*(lab.cell.activate("g") for _ in range(8)))
        assert design.call_count == 1


async def test_lessons_that_overlap_are_all_learnt_and_all_forgotten(tmp_path):
    async with rig(tmp_path, phase_error_deg=90, elements=32) as lab:
        trainer = lab.cell._trainer
        async with lab.cell.radio.turn() as array:
            run = (await trainer.measure(array, Order(("a", "b", "c"), "auto"), trainer.runner)).run
        lesson = run.recording.task, run.result, lab.cell.radio.link.boot, None
        for _ in range(3):
            trainer.arrays.learn(*lesson)
        await trainer.arrays.settled()
        assert len(trainer.arrays._model.channels) == 3 * len(lessons(*lesson[:2])) > 0
        for _ in range(3):
            trainer.arrays.learn(*lesson)
        await lab.cell.forget()
        await trainer.arrays.settled()
        assert trainer.arrays._model is None


async def test_forgetting_that_the_disk_refuses_changes_nothing(tmp_path, monkeypatch):
    async with rig(tmp_path, phase_error_deg=90, elements=32) as lab:
        arrays = lab.cell._trainer.arrays
        await lab.cell.train(RoundRequest())
        await arrays.settled()
        learnt = arrays._model
        monkeypatch.setattr(lab.site.context.store, "commit", Mock(side_effect=StorageError))
        with pytest.raises(StorageError):
            await lab.cell.forget()
        assert arrays._model is learnt is not None


async def test_an_overheard_report_of_beams_that_were_not_sent_is_dropped(tmp_path):
    async with rig(tmp_path) as lab:
        sent = []
        lab.board.tamper = lambda report: sent.append(report) or [report]
        await lab.cell.train(RoundRequest(users=["a"]))
        late = next(report for report in sent if report.user == "b")
        assert lab.cell.inbox.take(late) is None
        assert "whose beams are" in lab.cell.inbox.take(replace(late, rssi_dbm=np.zeros(999)))
        assert lab.cell.info().dropped_reports == {"beams": 1}


async def test_a_restart_of_the_board_puts_every_channel_in_doubt(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.train(RoundRequest(users=["a"]))
        lab.board.restart()
        channel = lab.cell.user("a").channel
        assert (channel.status, channel.best_snr_db) == ("suspect", None)
        assert "restarted" in channel.reason


async def test_a_deadline_bounds_the_waits_for_the_array_and_for_reports(tmp_path):
    async with rig(tmp_path, report_timeout_ms=60_000, queue_timeout_ms=600_000) as lab:
        async with lab.cell.radio.turn():
            with pytest.raises(NotNowError, match="deadline_ms"):
                await asyncio.create_task(lab.cell.train(RoundRequest(deadline_ms=5)))
        async with asyncio.timeout(30):
            done = await lab.cell.train(RoundRequest(users=["a", "ghost"], deadline_ms=300))
        assert [user.status for user in done.users] == ["served", "silent"]


async def test_a_deadline_that_the_wait_has_used_up_is_not_the_requests_fault(tmp_path):
    async with rig(tmp_path, beam_ms=1000, queue_timeout_ms=600_000) as lab:
        least_ms = 12 / probes_in_time(Task(Array(64, 6), beam_ms=1000, deadline_ms=1))
        with pytest.raises(TaskError, match="raise it"):
            await lab.cell.train(RoundRequest(deadline_ms=least_ms - 1))
        async with lab.cell.radio.turn():
            waiting = asyncio.create_task(lab.cell.train(RoundRequest(deadline_ms=least_ms + 2)))
            await asyncio.sleep(0.01)  # any longer does as well
        with pytest.raises(NotNowError, match="after the wait"):
            await waiting


async def test_a_deadline_that_no_retry_could_meet_is_the_requests_fault(tmp_path):
    async with rig(tmp_path) as lab:
        with pytest.raises(TaskError, match="raise it"):
            await lab.cell.train(RoundRequest(deadline_ms=1e-6))


async def test_the_sweeps_that_a_cell_keeps_do_not_keep_their_rounds_arrays(tmp_path, monkeypatch):
    stacked, stack = [], reuse.channels_of

    def watched(users):
        channels = stack(users).copy()
        stacked.append(weakref.ref(channels))
        return channels

    monkeypatch.setattr(reuse, "channels_of", watched)
    async with rig(tmp_path) as lab:
        for _ in range(4):
            await lab.cell.train(RoundRequest(users=["a", "b"], reuse=True))
        await asyncio.sleep(0)  # for what was put off until the board was busy
        gc.collect()
        assert stacked[0]() is None


async def test_a_record_holds_all_that_its_round_started_from(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.train(RoundRequest(users=["a", "b"]))
        done = await lab.cell.train(RoundRequest(users=["a", "b"], reuse=True, deadline_ms=60_000))
        await asyncio.sleep(0)
        _, recording = await lab.cell.record(done.id)
    replayed = records.replay(await exported(done, recording))
    assert (replayed.retraced, replayed.beam) == (True, done.beam)
    assert set(recording.task.known) == {"a", "b"}

    more = {"speeds": {"a": 0.3}, "typical": np.eye(3, 64) * 1j, "true_angles": False}
    full = replace(recording, task=replace(recording.task, **more))
    for again in (unpack(*pack(full)), records._recording(await exported(done, full))):
        assert [seen.elapsed_ms for _, seen in again.steps] == [
            seen.elapsed_ms or "some" for _, seen in full.steps
        ]
        for name in (field.name for field in fields(Task) if field.name != "known"):
            np.testing.assert_equal(getattr(again.task, name), getattr(full.task, name))
        for user, known in full.task.known.items():
            other = again.task.known[user]
            np.testing.assert_equal(other.estimate, known.estimate)
            assert (other.receiver, other.age_ms) == (known.receiver, known.age_ms)


@pytest.mark.parametrize(("rank", "kept"), [(1, MAX_CELL_USERS), (8, 512)])
def test_memory_is_bounded_in_users_and_in_bytes(rank, kept):
    memory, estimate = Memory(), Estimate(np.ones((rank, 1024), complex), None, 1.0)
    memory.meet(Array(1024, 2), None, None)
    for user in range(MAX_CELL_USERS + 10):
        memory.put(str(user), Remembered("served", None, estimate, ReceiverModel(), 0.0))
    assert (len(memory), memory.nbytes) == (kept, limits.MAX_BYTES)
    assert memory.get("9") is None
    assert memory.get(str(MAX_CELL_USERS + 9))
