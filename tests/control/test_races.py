"""Changes that need no turn on the array, made while another call has it."""

import asyncio

import pytest

from bscontrol.models import CalibrationRequest, GroupRequest, Reference, RoundRequest, UserRequest
from tests.control.rig import USERS, events_until, rig


async def held_round(lab, **request):
    """A round that has sent its first sweep, to a board that does not answer yet."""
    lab.board.answering.clear()
    lab.board.commands.clear()
    running = asyncio.create_task(lab.cell.train(RoundRequest(**request)))
    await lab.board.until(lambda: "sweep" in lab.board.commands)
    return running


async def test_a_group_deleted_during_its_round_does_not_label_the_beam(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a"]))
        running = await held_round(lab, group="g")
        await lab.cell.delete_group("g")
        lab.board.answering.set()
        await running
        assert not (await lab.cell.put_group("g", GroupRequest(users=["c"]))).active
        assert lab.cell.beam().group is None


async def test_an_offset_set_during_a_round_reaches_tracking(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a", "b"], track=True))
        running = await held_round(lab, group="g")
        await lab.cell.put_user("a", UserRequest(offset_db=10))
        with lab.events() as reader:
            lab.board.answering.set()
            await running
            for _ in range(50):
                await events_until(reader, lambda event: event["type"] == "snr")
        snr = lab.true_snr_db()
        assert snr["a"] - snr["b"] == pytest.approx(10, abs=3)


async def test_a_round_queued_behind_a_calibration_does_not_make_it_stale(tmp_path):
    async with rig(tmp_path, phase_error_deg=90, elements=32) as lab:
        request = CalibrationRequest(users=[Reference(**user) for user in USERS])
        await asyncio.gather(lab.cell.calibrate(request), lab.cell.train(RoundRequest()))
        assert not lab.cell.calibration().stale


async def test_tracking_moves_no_beam_once_it_is_turned_off(tmp_path):
    async with rig(tmp_path) as lab:
        await lab.cell.put_group("g", GroupRequest(users=["a", "b"], track=True))
        await lab.cell.train(RoundRequest(group="g"))
        lab.board.sim.scene.move("a", 50)
        lab.board.answering.clear()
        lab.board.commands.clear()
        await lab.board.until(lambda: "sweep" in lab.board.commands)
        await lab.cell.delete_group("g")
        before = lab.cell.beam()
        lab.board.answering.set()
        await lab.board.until(lambda: "apply" in lab.board.commands)
        assert lab.board.holding == before.codes
        assert (lab.cell.beam().group, lab.cell.beam().codes) == (None, before.codes)
