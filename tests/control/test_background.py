"""A fault of any kind in background work is logged and shown, and the work goes on."""

import asyncio
import json
import logging

import pytest

from bscontrol.control.radio import Radio
from bscontrol.logs import service_log
from bscontrol.models import BeamRequest, RoundRequest
from bscontrol.store import database
from bscontrol.store.store import Store
from hw_drivers.background import faults
from hw_drivers.bridge.link import Link
from tests.control.rig import rig, wired_cell
from tests.hw_drivers.peers import PlainBoard
from tests.processes import eventually


@pytest.fixture
def fail_once(monkeypatch, caplog):
    """Stages a fault, and at the end checks that it was told."""
    before = faults.count

    def stage(owner, name):
        def fail(*_):
            monkeypatch.setattr(owner, name, sound)
            raise ZeroDivisionError

        sound = getattr(owner, name)
        monkeypatch.setattr(owner, name, fail)

    yield stage
    assert faults.count == before + 1
    (told,) = (r for r in caplog.get_records("call") if r.message == "background fault")
    assert told.exc_info[0] is ZeroDivisionError
    assert f"{told.job} met ZeroDivisionError; see the log" in faults.recent()


@pytest.mark.parametrize("place", [(database, "pack"), (Store, "flush")], ids=["thread", "task"])
async def test_storage_goes_on_writing(tmp_path, fail_once, place):
    async with rig(tmp_path) as lab:
        store, before = lab.site.context.store, faults.count
        fail_once(*place)
        await lab.cell.train(RoundRequest())
        await asyncio.to_thread(eventually, lambda: faults.count > before)
        await lab.cell.train(RoundRequest())
        await asyncio.sleep(0)
        await asyncio.to_thread(eventually, lambda: not (store._rounds or store.problem))
        kept = [done.id for done in (await lab.cell.rounds(None, 5)).rounds]
        assert (kept[0], len(kept) + store.rounds_dropped) == (2, 2)


async def test_the_keeper_goes_on_keeping(tmp_path, fail_once):
    async with rig(tmp_path) as lab:
        beam = await lab.cell.set_beam(BeamRequest(codes=[1] * 64))
        fail_once(Radio, "_restore")
        lab.board.restart()
        await lab.board.until(lambda: lab.board.holding == beam.codes)


async def test_a_link_goes_on_dialling(tmp_path, fail_once):
    fail_once(Link, "_hello")
    with PlainBoard() as board:
        async with wired_cell(tmp_path, board.endpoint) as cell:
            assert cell.radio.link.up


def test_the_log_outlives_a_line_that_cannot_be_written(capfd):
    log = logging.getLogger("bscontrol")
    with service_log("info", "json"):
        log.info("unwritable", extra={"table": {(1, 2): 3}})
        log.info("next")
        eventually(lambda: any("the log met" in fault for fault in faults.recent()))
    lines = [json.loads(line)["message"] for line in capfd.readouterr().err.splitlines()]
    assert "next" in lines
