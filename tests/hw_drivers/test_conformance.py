"""What every driver must do. A new driver joins by adding a rig to RIGS."""

import asyncio
import contextlib
import os
import threading
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import uvloop

from hw_drivers.array import Array
from hw_drivers.boards.adapter import AdapterDriver
from hw_drivers.bridge.settings import WiredSettings
from hw_drivers.bridge.wired import WiredDriver
from hw_drivers.driver import BoardDownError, BoardRefusedError
from hw_drivers.sim.codebook import fan
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import bridged, opened, random_beams
from tests.processes import reserved_descriptors

ARRAY = Array(elements=12, bits=5)
SLOTS = 24
ANGLES = {"left": -40.0, "right": 25.0}
SIM = SimSettings(
    elements=ARRAY.elements,
    bits=ARRAY.bits,
    max_beams=64,
    snr_db=40,
    users=[{"id": user, "angle_deg": angle} for user, angle in ANGLES.items()],
)


class BenchAdapter:
    """An array and two power meters on a bench."""

    elements, bits = ARRAY.elements, ARRAY.bits
    codes = None

    def write(self, codes):
        self._staged = codes

    def latch(self):
        self.codes = np.array(self._staged)

    def measure(self):
        channels = ARRAY.steering(ARRAY.direction(list(ANGLES.values())))
        power = np.abs(channels.conj() @ ARRAY.weights(self.codes)) ** 2
        return dict(zip(ANGLES, 10 * np.log10(power + 1e-4) - 50, strict=True))


class FixedAdapter(BenchAdapter):
    slots = SLOTS

    def __init__(self):
        self.codebook = fan(ARRAY, SLOTS).tolist()

    def select(self, slot):
        self.codes = np.array(self.codebook[slot])


class StoringAdapter(FixedAdapter):
    def store(self, slot, codes):
        self.codebook[slot] = codes


MEMORIES = {
    "none": ({}, BenchAdapter),
    "writable": ({"slots": SLOTS}, StoringAdapter),
    "fixed": ({"slots": SLOTS, "writable": False, "state_codebook": True}, FixedAdapter),
}


def simulated(memory):
    board = SimDriver(SIM.model_copy(update=MEMORIES[memory][0]))
    return board, board


def adapted(memory):
    board = MEMORIES[memory][1]()
    driver = AdapterDriver(lambda: board, "bench")
    return WiredDriver(driver, WiredSettings(), [driver]), board


RIGS = {
    "sim": (simulated, opened),
    "adapter": (adapted, opened),
    "zmq to sim": (simulated, bridged),
    "zmq to adapter": (adapted, bridged),
    "zmq without tables": (simulated, lambda driver: bridged(driver, stored_tables=False)),
    "zmq with settling": (simulated, lambda driver: bridged(driver, wiring={"settle_ms": 0.1})),
}


@dataclass
class Bench:
    driver: object
    listener: object
    board: object  # has `codes`: what the array really holds
    next_id: int = 2**53 - 1000

    async def measure(self, beams):
        """Each user's readings, over as many sweeps as the board needs. Of codes, or of slots."""
        sweep = self.driver.sweep if beams.ndim == 2 else self.driver.sweep_slots
        linked, readings = self.listener.boards[-1], {user: [] for user in ANGLES}
        for start in range(0, len(beams), linked.max_beams):
            self.next_id += 1
            await sweep(self.next_id, beams[start : start + linked.max_beams])
            assert self._all_reported() or not linked.reports_inline
            for report in await self.listener.until(self._all_reported):
                readings[report.user].extend(report.rssi_dbm)
        return readings

    def _all_reported(self):
        reports = [report for report in self.listener.reports if report.sweep == self.next_id]
        return reports if len(reports) == len(ANGLES) else None


@asynccontextmanager
async def set_up(name, memory="none"):
    make, start = RIGS[name]
    offered, board = make(memory)
    async with start(offered) as (driver, listener):
        yield Bench(driver, listener, board)


@pytest.fixture(params=RIGS)
async def bench(request):
    async with set_up(request.param) as running:
        yield running


@pytest.fixture(params=RIGS)
async def slotted(request):
    async with set_up(request.param, "writable") as running:
        yield running


def beams(count, seed=0):
    return random_beams(count, ARRAY.elements, ARRAY.bits, seed)


async def test_the_board_describes_itself_once(bench):
    [board] = bench.listener.boards
    assert (board.elements, board.bits) == (ARRAY.elements, ARRAY.bits)
    assert board.max_beams >= 1
    assert board.boot


async def test_apply_returns_with_the_beam_latched(bench):
    for beam in beams(3):
        await bench.driver.apply(beam)
        np.testing.assert_array_equal(bench.board.codes, beam)


async def test_each_user_is_strongest_on_the_beam_that_points_at_it(bench):
    angles = np.arange(-60, 61, 5)
    aimed = ARRAY.quantize(np.angle(ARRAY.steering(ARRAY.direction(angles))))
    aimed.setflags(write=False)
    for _ in range(2):  # the second time, perhaps from a stored table
        for user, rssi_dbm in (await bench.measure(aimed)).items():
            assert len(rssi_dbm) == len(aimed)
            assert angles[np.argmax(rssi_dbm)] == ANGLES[user]
    assert not bench.listener.drops


async def test_beams_of_any_memory_layout_are_sent_as_they_read(bench):
    layout = np.asfortranarray(beams(6))[::2]
    await bench.measure(layout)
    np.testing.assert_array_equal(bench.board.codes, layout[-1])


@pytest.mark.parametrize(
    "codes", [[0] * 11, [0] * 11 + [32], [0] * 11 + [-1]], ids=["short", "high", "negative"]
)
async def test_wrong_codes_are_refused_and_change_nothing(bench, codes):
    [held], wrong = beams(1), np.array(codes, dtype=np.int16)
    await bench.driver.apply(held)
    with pytest.raises(BoardRefusedError, match="codes"):
        await bench.driver.apply(wrong)
    with pytest.raises(BoardRefusedError, match="codes"):
        await bench.driver.sweep(1, wrong[None])
    np.testing.assert_array_equal(bench.board.codes, held)
    assert bench.listener.up


async def test_a_sweep_past_the_limit_or_of_nothing_is_refused(bench):
    limit = bench.listener.boards[-1].max_beams
    for count in (0, limit + 1):
        with pytest.raises(BoardRefusedError, match=f"1 to {limit} beams"):
            await bench.driver.sweep(1, beams(count))


async def test_a_cancelled_sweep_never_overwrites_the_next_beam(bench):
    probes = beams(min(8, bench.listener.boards[-1].max_beams))
    for turns, beam in enumerate(beams(12, seed=1)):
        sweep = asyncio.create_task(bench.driver.sweep(turns, probes))
        for _ in range(turns):
            await asyncio.sleep(0)
        sweep.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await sweep
        await bench.driver.apply(beam)
        np.testing.assert_array_equal(bench.board.codes, beam)
    assert len(bench.listener.boards) == 1


async def test_a_board_without_slots_refuses_them(bench):
    for command in (bench.driver.select(0), bench.driver.store(0, beams(1))):
        with pytest.raises(BoardRefusedError, match="no slots"):
            await command


async def test_stored_beams_are_swept_and_selected_by_slot(slotted):
    aimed = ARRAY.quantize(np.angle(ARRAY.steering(ARRAY.direction(list(ANGLES.values())))))
    count = min(2, slotted.listener.boards[-1].max_beams)
    for first in range(0, 2, count):
        await slotted.driver.store(SLOTS - 2 + first, aimed[first : first + count])
    readings = await slotted.measure(np.array([SLOTS - 1, SLOTS - 2]))
    assert [np.argmax(readings[user]) for user in ANGLES] == [1, 0]
    await slotted.driver.select(SLOTS - 1)
    np.testing.assert_array_equal(slotted.board.codes, aimed[1])


async def test_what_slots_forbid_is_refused_and_changes_nothing(slotted):
    driver, (held, other) = slotted.driver, beams(2)
    await driver.store(3, held[None])
    await slotted.measure(np.array([3]))
    for command, why in [
        (driver.store(3, other[None]), "slot 3 is on air"),
        (driver.store(SLOTS, other[None]), "from 0 to 23"),
        (driver.store(-1, other[None]), "from 0 to 23"),
        (driver.select(4), "slot 4 has not been written"),
        (driver.select(-1), "from 0 to 23"),
        (driver.sweep_slots(1, np.array([4])), "slot 4 has not been written"),
        (driver.apply(other), "stored beams only"),
        (driver.sweep(1, other[None]), "stored beams only"),
    ]:
        with pytest.raises(BoardRefusedError, match=why):
            await command
    await driver.select(3)
    np.testing.assert_array_equal(slotted.board.codes, held)
    assert len(slotted.listener.boards) == 1


@pytest.mark.parametrize("name", RIGS)
async def test_a_fixed_codebook_is_told_and_sent_but_not_written(name):
    async with set_up(name, "fixed") as bench:
        [board] = bench.listener.boards
        assert (board.slots, board.writable) == (SLOTS, False)
        for user, rssi_dbm in (await bench.measure(np.arange(SLOTS))).items():
            gains = ARRAY.weights(board.codebook) @ ARRAY.steering(-ARRAY.direction(ANGLES[user]))
            assert rssi_dbm[np.abs(gains).argmax()] == max(rssi_dbm)
        await bench.driver.select(5)
        np.testing.assert_array_equal(bench.board.codes, board.codebook[5])
        with pytest.raises(BoardRefusedError, match="no slots that can be written"):
            await bench.driver.store(0, beams(1))


async def test_a_closed_driver_is_down_and_may_be_closed_again(bench):
    await bench.driver.close()
    with pytest.raises(BoardDownError):
        await bench.driver.apply(beams(1)[0])
    with pytest.raises(BoardDownError):
        await bench.driver.sweep(1, beams(1))


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")
@pytest.mark.parametrize("name", RIGS)
def test_it_runs_on_uvloop_and_leaves_nothing_behind(name):
    async def cycle():
        async with set_up(name) as bench:
            assert all((await bench.measure(beams(2))).values())
        for thread in threading.enumerate():
            if thread.name == "adapter":
                thread.join(10)
                assert not thread.is_alive()
        assert len(asyncio.all_tasks()) == 1
        return set(os.listdir("/proc/self/fd")) - {*map(str, reserved_descriptors)}  # noqa: PTH208

    async def twice():
        first = await cycle()
        assert len(await cycle()) <= len(first)

    uvloop.run(twice())
