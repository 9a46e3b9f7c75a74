import asyncio
import dataclasses

import numpy as np
import pytest

from bscontrol.api.answers import pieces
from bscontrol.config import SimCell
from bscontrol.control.errors import (
    InvalidRequestError,
    NobodyServedError,
    NotNowError,
    QueueFullError,
)
from bscontrol.models import BeamRequest, RoundRecord, RoundRequest, UserRequest
from bscontrol.offline import records
from bscontrol.plans.plan import TaskError
from hw_drivers.driver import BoardDownError, BoardRefusedError, BoardTimeoutError
from tests.control.rig import USERS, StagedBoard, bridged_rig, events_until, rig

METHODS = ["auto", "subarray", "multipath", "blind"]
RAMP = list(range(64))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_beams", [1024, 7])
async def test_the_board_holds_the_beam_whose_snr_was_measured(tmp_path, method, max_beams):
    async with rig(tmp_path, max_beams=max_beams, snr_db=24) as lab:
        done = await lab.cell.train(RoundRequest(method=method))
        assert (done.status, done.applied) == ("ok", True)
        assert lab.board.holding == done.beam.codes == lab.cell.beam().codes
        measured = {user.id: user.measured_snr_db for user in done.users}
        assert measured == pytest.approx(lab.true_snr_db(), abs=1.5)
        assert done.min_snr_db > 24 + 5


async def test_without_apply_the_previous_beam_comes_back(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        done = await lab.cell.train(RoundRequest(apply=False))
        assert not done.applied
        assert lab.board.holding == lab.cell.beam().codes == RAMP != done.beam.codes


async def test_with_no_previous_beam_the_array_rests_at_broadside(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.train(RoundRequest(apply=False))
        assert lab.board.holding == [0] * 64
        assert lab.cell.info().beam is None


async def test_a_silent_user_does_not_cost_the_others_their_beam(tmp_path):
    async with rig(tmp_path) as lab:
        done = await lab.cell.train(RoundRequest(users=["a", "ghost", "b"]))
        assert done.status == "partial"
        assert [user.status for user in done.users] == ["served", "silent", "served"]
        assert min(lab.true_snr_db()[user] for user in "ab") > 28
        assert lab.cell.info().missing_reports >= 1


async def test_with_nobody_left_the_round_fails_and_the_beam_stays(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        with pytest.raises(NobodyServedError, match="'ghost' is silent") as failure:
            await lab.cell.train(RoundRequest(users=["ghost"]))
        assert (failure.value.round.status, failure.value.round.beam) == ("failed", None)
        assert lab.board.holding == RAMP


async def test_users_are_announced_lost_once_and_back_once(tmp_path):
    async with rig(tmp_path) as lab:
        request = RoundRequest(users=["a", "b"])
        with lab.events() as reader:
            lab.board.tamper = lambda report: [] if report.user == "b" else [report]
            await lab.cell.train(request)
            await lab.cell.train(request)
            lab.board.tamper = lambda report: [report]
            await lab.cell.train(request)
            seen = await events_until(reader, lambda event: event["type"] == "user_back")
        changes = [(e["type"], e["data"]["id"]) for e in seen if e["type"].startswith("user")]
        assert changes == [("user_lost", "b"), ("user_back", "b")]


async def test_split_repeated_and_reordered_reports_give_the_same_beam(tmp_path):
    def scramble(report):
        beams = np.arange(len(report.rssi_dbm))
        pieces = [beams[1::2][::-1], beams[1::2], beams[::2]]
        return [
            dataclasses.replace(report, beams=piece, rssi_dbm=report.rssi_dbm[piece], last=False)
            for piece in pieces
        ]

    request = RoundRequest(users=["a", "b", "c"])
    async with rig(tmp_path / "clean") as clean, rig(tmp_path / "messy") as messy:
        messy.board.tamper = scramble
        assert (await messy.cell.train(request)).beam == (await clean.cell.train(request)).beam
        assert messy.cell.info().missing_reports == 0


async def test_an_old_backlog_and_impossible_beams_are_dropped_and_counted(tmp_path):
    def with_junk(report):
        loud = report.rssi_dbm[::-1] + 20
        return [
            dataclasses.replace(report, sweep=report.sweep - 1, rssi_dbm=loud),
            dataclasses.replace(report, beams=np.array([5000]), rssi_dbm=loud[:1]),
            report,
        ]

    request = RoundRequest(users=["a", "b", "c"])
    async with rig(tmp_path / "clean") as clean, rig(tmp_path / "messy") as messy:
        messy.board.tamper = with_junk
        assert (await messy.cell.train(request)).beam == (await clean.cell.train(request)).beam
        each = 3 * messy.board.commands.count("sweep")
        assert messy.cell.info().dropped_reports == {"stale": each, "beams": each}


@pytest.mark.parametrize("command", ["sweep", "apply"])
@pytest.mark.parametrize("fault", [BoardRefusedError, BoardTimeoutError])
async def test_a_board_fault_leaves_the_previous_beam(tmp_path, command, fault):
    async with rig(tmp_path) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        lab.board.faults[command] = fault("staged")
        with pytest.raises(fault):
            await lab.cell.train(RoundRequest())
        assert lab.cell.beam().codes == RAMP
        await lab.board.until(lambda: lab.board.holding == RAMP)


@pytest.mark.parametrize("commands", [1, 2])
async def test_a_cancelled_round_leaves_the_previous_beam(tmp_path, commands):
    async with rig(tmp_path) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        call = asyncio.create_task(lab.cell.train(RoundRequest()))
        await lab.board.until(lambda: len(lab.board.commands) > commands)
        call.cancel()
        await asyncio.wait([call])
        assert call.cancelled()
        await lab.board.until(lambda: lab.board.holding == RAMP)


async def test_a_stop_in_mid_round_leaves_the_previous_beam(tmp_path):
    async with rig(tmp_path, report_timeout_ms=60_000) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        call = asyncio.create_task(lab.cell.train(RoundRequest(users=["ghost"])))
        await lab.board.until(lambda: "sweep" in lab.board.commands)
    with pytest.raises(NotNowError, match="stopping"):
        await call
    assert lab.board.holding == RAMP


async def test_a_restart_in_mid_round_ends_it_and_brings_the_beam_back(tmp_path):
    async with rig(tmp_path, report_timeout_ms=60_000) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        call = asyncio.create_task(lab.cell.train(RoundRequest(users=["ghost"])))
        await lab.board.until(lambda: "sweep" in lab.board.commands)
        lab.board.restart()
        with pytest.raises(BoardDownError, match="restarted"):
            await call
        assert lab.board.holding == RAMP


async def test_a_cell_is_not_ready_until_its_beam_is_back(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.set_beam(BeamRequest(codes=RAMP))
        lab.board.unplug()
        assert lab.site.problems == ["cell lab: the cable is out"]
        with pytest.raises(BoardDownError, match="cable"):
            await lab.cell.train(RoundRequest())
        lab.board.faults["apply"] = BoardRefusedError("still booting")
        lab.board.restart()
        assert "not back" in lab.site.problems[0]
        await lab.board.until(lambda: lab.board.commands.count("apply") == 3)
        async with lab.cell.radio.turn():
            assert (lab.site.problems, lab.board.holding) == ([], RAMP)


async def test_the_queue_is_bounded_in_length_and_keeps_its_order(tmp_path):
    async with rig(tmp_path, queue_length=2) as lab:
        lab.board.answering.clear()
        calls = [
            asyncio.create_task(lab.cell.set_beam(BeamRequest(codes=[code] * 64)))
            for code in range(4)
        ]
        with pytest.raises(QueueFullError, match="queue_length"):
            await calls.pop()
        lab.board.answering.set()
        await asyncio.gather(*calls)
        assert lab.board.holding == [2] * 64


async def test_the_queue_is_bounded_in_time(tmp_path):
    async with rig(tmp_path, queue_timeout_ms=1) as lab, lab.cell.radio.turn():
        with pytest.raises(NotNowError, match="queue_timeout_ms"):
            await lab.cell.train(RoundRequest())


async def test_too_many_reporters_are_refused_by_name_of_the_limit(tmp_path):
    async with rig(tmp_path, users=257, elements=8, report_timeout_ms=60_000) as lab:
        with pytest.raises(InvalidRequestError, match="more than 256 users"):
            await lab.cell.train(RoundRequest())


async def test_too_few_probes_are_refused_before_any_sweep(tmp_path):
    async with rig(tmp_path) as lab:
        with pytest.raises(TaskError, match="max_probes"):
            await lab.cell.train(RoundRequest(method="subarray", max_probes=10))
        assert lab.board.commands == []


@pytest.mark.parametrize("method", METHODS)
async def test_an_offset_buys_a_user_that_much_more_snr(tmp_path, method):
    async with rig(tmp_path, snr_db=30) as lab:
        await lab.cell.put_user("a", UserRequest(offset_db=8))
        done = await lab.cell.train(RoundRequest(users=["a", "c"], method=method))
        snr = lab.true_snr_db()
        assert snr["a"] - snr["c"] == pytest.approx(8, abs=3)
        margins = {user.id: user.measured_snr_db - 8 * (user.id == "a") for user in done.users}
        assert done.limiting_user in margins
        assert done.min_snr_db == pytest.approx(min(margins.values()), abs=0.02)


@pytest.mark.parametrize("method", METHODS)
async def test_a_noisier_user_gets_more_of_the_beam(tmp_path, method):
    async with rig(tmp_path, snr_db=30) as lab:
        await lab.cell.put_user("a", UserRequest(noise_dbm=-82))
        await lab.cell.train(RoundRequest(users=["a", "c"], method=method))
        snr = lab.true_snr_db()
        assert snr["a"] - snr["c"] == pytest.approx(8, abs=3)


async def test_a_reports_own_noise_floor_overrides_the_settings(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_user("a", UserRequest(noise_dbm=-85))
        await lab.cell.put_user("b", UserRequest(noise_dbm=-86))
        lab.board.tamper = lambda report: [
            dataclasses.replace(report, noise_dbm=-88.0 if report.user == "a" else None)
        ]
        done = await lab.cell.train(RoundRequest())
        await asyncio.sleep(0)
        _, recording = await lab.cell.record(done.id)
        assert recording.steps[0][1].noise_dbm.tolist() == [-88, -86, -90]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "board", [{}, {"iq": True, "max_beams": 20}, {"loss": 0.1, "floor_dbm": -80}], ids=str
)
async def test_a_stored_round_replays_to_the_same_beam(tmp_path, method, board):
    async with rig(tmp_path, **board) as lab:
        await lab.cell.put_user("a", UserRequest(offset_db=2))
        done = await lab.cell.train(RoundRequest(method=method))
    async with rig(tmp_path, **board) as lab:
        as_sent = b"".join(pieces(records.describe(*await lab.cell.record(done.id))))
    replayed = records.replay(RoundRecord.model_validate_json(as_sent))
    assert (replayed.beam, replayed.min_snr_db) == (done.beam, done.min_snr_db)
    assert replayed.retraced


async def test_averaging_and_ceilings_travel_from_a_bridged_board_to_a_replay(
    tmp_path, monkeypatch
):
    def describe_receiver(report):
        said = {"a": {"samples": 128}, "b": {"capped": report.rssi_dbm >= report.rssi_dbm.max()}}
        return [dataclasses.replace(report, **{"samples": None} | said.get(report.user, {}))]

    def watched_plan(method, task, plan=records.methods.plan):
        steps, readings = plan(method, task), None
        while True:
            try:
                readings = yield steps.send(readings)
            except StopIteration as end:
                return end.value
            given.append(readings)

    board, given = StagedBoard(SimCell(users=USERS)), []
    board.tamper = describe_receiver
    async with bridged_rig(tmp_path, board) as cell:
        monkeypatch.setattr(records.methods, "plan", watched_plan)
        done = await cell.train(RoundRequest(users=["a", "b", "c"]))
        await asyncio.sleep(0)
        as_sent = b"".join(pieces(records.describe(*await cell.record(done.id))))
    live = len(given)
    assert records.replay(RoundRecord.model_validate_json(as_sent)).beam == done.beam
    for first in (given[0], given[live]):
        np.testing.assert_array_equal(first.samples, [128, np.nan, np.nan])
        assert first.capped.any(axis=1).tolist() == [False, True, False]
        assert first.capped[1, first.rssi_dbm[1].argmax()]


async def test_a_late_report_from_outside_the_round_is_no_fault(tmp_path):
    async with rig(tmp_path) as lab:
        sent = []
        lab.board.tamper = lambda report: sent.append(report) or [report] * (report.user != "c")
        await lab.cell.train(RoundRequest(users=["a", "b"]))
        for report in sent[:3]:
            lab.cell.inbox.take(report)
        assert lab.cell.info().dropped_reports == {"stale": 2}
        assert "'c'" not in str(lab.cell.inbox.complaints)


async def test_a_late_report_of_a_cancelled_call_is_no_fault(tmp_path):
    async with rig(tmp_path, report_timeout_ms=60_000) as lab:
        sent = []
        lab.board.tamper = lambda report: sent.append(report) or []
        call = asyncio.create_task(lab.cell.train(RoundRequest()))
        await lab.board.until(lambda: sent)
        call.cancel()
        await asyncio.wait([call])
        lab.cell.inbox.take(sent[0])
        assert (lab.cell.info().dropped_reports, lab.cell.inbox.complaints) == (
            {"unawaited": 1},
            {},
        )
