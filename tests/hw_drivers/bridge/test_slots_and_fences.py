from contextlib import asynccontextmanager

import numpy as np
import pytest

from hw_drivers.bridge.driver import ZmqDriver
from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import BridgeSettings, ZmqSettings
from hw_drivers.driver import BoardDownError, BoardRefusedError
from hw_drivers.fence import Fence
from hw_drivers.limits import MAX_EPOCH, MAX_SLOTS
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import (
    ANY_PORT,
    PlainBoard,
    bridged,
    controller,
    on,
    opened,
    random_beams,
)
from tests.processes import free_endpoint

OLD, NEW = random_beams(2)
WIRING = {"order": [2, 0, 3, 1], "phase_sign": -1, "offsets_deg": [0, 90, -45, 180]}


def fencing(command, epoch):
    driver = ZmqDriver(ZmqSettings(command=command, feed=ANY_PORT, command_timeout_ms=10_000))
    driver.claim(epoch)
    return driver


@asynccontextmanager
async def offered(**settings):
    board = SimDriver(SimSettings(elements=4, **settings))
    async with Bridge(board, BridgeSettings(command=ANY_PORT, feed=free_endpoint())) as bridge:
        yield board, bridge.command.address


@pytest.mark.parametrize("epoch", [2000, 1000, 5], ids=["clock on", "stopped", "set back"])
async def test_the_controller_that_started_later_has_the_board(epoch, monkeypatch):
    async with offered() as (board, command), opened(fencing(command, 1000)) as (old, heard):
        await old.apply(OLD)
        monkeypatch.setattr(Fence, "age_ms", 60_000.0)  # the first has served for a minute
        async with opened(fencing(command, epoch)) as (new, _):
            await new.apply(NEW)
            with pytest.raises(BoardDownError, match="fenced: a controller that started later"):
                await old.apply(OLD)
            np.testing.assert_array_equal(board.codes, NEW)
            assert (heard.up, len(heard.reasons)) == (False, 1)


async def test_an_earlier_controller_that_links_late_does_not_take_the_board():
    async with offered() as (_, command):
        early = fencing(command, 1000)
        async with opened(fencing(command, 2000)) as (new, _):
            await new.apply(NEW)
            async with opened(early, linked=False) as (_, heard):
                await heard.reason("fenced")
                assert not heard.boards


async def test_an_idle_controller_learns_that_it_was_replaced():
    async with (
        offered() as (_, command),
        opened(fencing(command, 1)) as (_, heard),
        opened(fencing(command, 2)) as (new, _),
        controller(command) as (unfenced, _),
    ):
        await new.apply(NEW)
        await heard.reason("fenced")
        await unfenced.apply(OLD)


async def test_a_plain_board_gets_the_epoch_and_one_refusal_is_final():
    fenced = on("apply", lambda _, reply: [reply | {"ok": False, "error": "fenced"}])
    with PlainBoard(fenced, slots=4) as board:
        async with opened(fencing(board.endpoint, 77)) as (driver, _):
            await driver.store(1, OLD[None])
            await driver.sweep_slots(9, np.array([1]))
            for _ in range(2):
                with pytest.raises(BoardDownError, match="fenced"):
                    await driver.select(1)
    store, sweep, apply = board.commands
    assert store.items() >= {"first": 1, "beams": [OLD.tolist()], "epoch": 77}.items()
    assert sweep.items() >= {"sweep": 9, "slots": [1], "epoch": 77}.items()
    assert apply.items() >= {"slot": 1, "epoch": 77}.items()
    assert not {"beams", "table", "codes"} & {*sweep, *apply}


async def test_the_simulator_has_a_fence_of_its_own():
    board = SimDriver(SimSettings(elements=4))
    board.claim(5)
    async with opened(board) as (_, heard):
        await board.apply(OLD)
        board.fence.admits(6)
        with pytest.raises(BoardDownError, match="fenced"):
            await board.apply(NEW)
    assert (heard.up, board.codes.tolist()) == (False, OLD.tolist())


@pytest.mark.parametrize(
    ("hello", "why"),
    [
        ({"writable": False}, "how many `slots`"),
        ({"slots": 1}, "2 slots or more"),
        ({"slots": 10**6}, "slots"),
        ({"slots": 4097}, "4096"),
        ({"epoch": 2**53}, "epoch"),
        ({"beam_ms": 60_001}, "60000"),
        ({"slots": 2, "writable": False, "codebook": [[0] * 4]}, "each of the 2 slots"),
        ({"slots": 1, "writable": False, "codebook": [[0, 0, 0, 64]]}, "from 0 to 63"),
        ({"slots": 2, "writable": False, "codebook": [[0] * 4, [0]]}, "4 codes"),
    ],
)
async def test_slots_that_make_no_sense_keep_the_link_down_with_the_reason(hello, why):
    with PlainBoard(**hello) as board:
        async with controller(board.endpoint, linked=False) as (_, heard):
            await heard.reason(why)
            assert not heard.boards


async def test_the_last_slot_and_the_highest_epoch_travel():
    async with (
        offered(slots=MAX_SLOTS) as (board, command),
        opened(fencing(command, MAX_EPOCH)) as (driver, _),
    ):
        await driver.store(MAX_SLOTS - 1, random_beams(1))
        await driver.select(MAX_SLOTS - 1)
        assert board.slots.on_air == MAX_SLOTS - 1


async def test_a_restart_voids_the_slots():
    async with offered(slots=4) as (board, command), controller(command) as (driver, heard):
        await driver.store(0, OLD[None])
        board.restart()
        await heard.links(2)
        with pytest.raises(BoardRefusedError, match="not been written"):
            await driver.select(0)


async def test_a_large_codebook_and_the_beam_time_reach_the_controller():
    fixed = {"slots": 512, "writable": False, "state_codebook": True}
    async with bridged(SimDriver(SimSettings(elements=256, beam_ms=2.5, **fixed))) as (_, heard):
        assert (heard.boards[0].codebook.shape, heard.boards[0].beam_ms) == ((512, 256), 2.5)


async def test_a_codebook_is_read_through_the_wiring_that_a_store_is_written_through():
    fixed = SimDriver(SimSettings(elements=4, slots=3, writable=False, state_codebook=True))
    writable = SimDriver(SimSettings(elements=4, slots=3))
    async with (
        bridged(fixed, wiring=WIRING) as (told, heard),
        bridged(writable, wiring=WIRING) as (written, _),
    ):
        await written.store(0, heard.boards[0].codebook)
        for slot in range(3):
            await told.select(slot)
            await written.select(slot)
            np.testing.assert_array_equal(writable.codes, fixed.codes)
