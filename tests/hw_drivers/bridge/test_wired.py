"""Wiring, settling, and sweeps that are stepped for receivers."""

import asyncio
import struct
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from hw_drivers.array import Array
from hw_drivers.bridge.settings import WiredSettings
from hw_drivers.bridge.wired import WiredDriver
from hw_drivers.driver import BoardDownError, BoardRefusedError
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from hw_drivers.wiring import Wiring
from tests.hw_drivers.peers import (
    ANY_PORT,
    PlainBoard,
    controller,
    opened,
    plain_socket,
    random_beams,
)
from tests.processes import free_endpoint

DISTINCT = np.array([10, 11, 12, 13], dtype=np.int16)


@pytest.mark.parametrize(
    ("order", "channels"),
    [
        ("reversed", [13, 12, 11, 10]),
        ([1, 2, 3, 4], [10, 11, 12, 13]),
        ([1, 2, 3, 0], [13, 10, 11, 12]),
        ([2, 3, 4, 1], [13, 10, 11, 12]),
    ],
)
async def test_each_phase_lands_on_its_own_element_however_they_are_numbered(order, channels):
    with PlainBoard() as board:
        async with controller(board.endpoint, wiring={"order": order}) as (driver, _):
            await driver.apply(DISTINCT)
            await driver.sweep(1, DISTINCT[None])
    assert [board.commands[0]["codes"], *board.commands[1]["beams"]] == [channels] * 2


@pytest.mark.parametrize(
    ("board_sign", "wiring_sign", "reads"), [(1, 1, 25), (-1, 1, -25), (-1, -1, 25)]
)
async def test_wiring_corrects_a_mirrored_sign(board_sign, wiring_sign, reads):
    sim = SimSettings(users=[{"id": "ue-1", "angle_deg": 25}], snr_db=40)
    board = WiredDriver(SimDriver(sim), WiredSettings(wiring={"phase_sign": board_sign}))
    angles = np.arange(-60, 61)
    fan = sim.array.quantize(np.angle(sim.array.steering(sim.array.direction(angles))))
    async with opened(WiredDriver(board, WiredSettings(wiring={"phase_sign": wiring_sign}))) as (
        rig,
        heard,
    ):
        await rig.sweep(1, fan)
    assert angles[heard.reports[0].rssi_dbm.argmax()] == reads


@given(st.permutations(range(6)), st.sampled_from([1, -1]), st.integers(1, 10), st.data())
def test_a_wired_board_radiates_the_beam_that_was_meant(order, sign, bits, data):
    offsets = data.draw(st.lists(st.floats(-720, 720), min_size=6, max_size=6))
    array, beams = Array(6, bits), random_beams(3, 6, bits)
    sent = Wiring(order=order, phase_sign=sign, offsets_deg=offsets).to_board(array, beams)
    radiated = sign * array.degrees(array.check(sent))[:, order] + offsets
    error = (radiated - array.degrees(beams) + 180) % 360 - 180
    assert abs(error).max() <= 180 / array.levels + 1e-3


@pytest.mark.parametrize("order", [[0, 1, 1], [0, 2, 3], [2, 3, 4], [-1, 0, 1]])
def test_an_order_must_name_every_channel_once(order):
    with pytest.raises(ValueError, match="every channel once"):
        Wiring(order=order)


async def test_wiring_for_another_board_keeps_the_link_down():
    with PlainBoard() as board:
        async with controller(board.endpoint, False, wiring={"order": [1, 0]}) as (driver, heard):
            await heard.reason("order has 2 entries, but the board has 4 elements")
            with pytest.raises(BoardDownError, match="order has 2"):
                await driver.apply(DISTINCT)


async def test_settling_holds_each_probe_before_the_board_sweeps_it():
    times = {}
    with PlainBoard(lambda request, _: times.update({request["op"]: time.monotonic()})) as board:
        async with controller(board.endpoint, wiring={"settle_ms": 50}) as (driver, listener):
            assert listener.boards[0].max_beams == 1
            await driver.sweep(1, DISTINCT[None])
    assert [board.commands[0]["codes"]] == board.commands[1]["beams"] == [DISTINCT.tolist()]
    assert times["sweep"] - times["apply"] > 0.045


@asynccontextmanager
async def lagging_meter(sim, lag):
    """It reads element 0's code, negated, as it was `lag` frames ago."""

    async def stream():
        history = [0] * lag
        while True:
            history.append(0 if sim.codes is None else sim.codes[0])
            socket.send(struct.pack("=f", -history.pop(0)))
            await asyncio.sleep(0.001)

    with plain_socket(zmq.PUB) as socket:
        socket.bind(ANY_PORT)
        task = asyncio.create_task(stream())
        yield {"user": "ue-1", "endpoint": socket.last_endpoint.decode(), "timeout_ms": 20_000}
        task.cancel()
        await asyncio.wait([task])


@pytest.mark.parametrize(("lag", "settle_ms", "right"), [(300, 0, False), (5, 200, True)])
async def test_settling_time_cures_readings_that_lag_the_switch(lag, settle_ms, right):
    sim, beams = SimDriver(SimSettings(elements=4)), random_beams(3)
    async with lagging_meter(sim, lag) as meter:
        settings = WiredSettings(wiring={"settle_ms": settle_ms}, meters=[meter])
        async with opened(WiredDriver(sim, settings)) as (rig, listener):
            await rig.sweep(1, beams)
    assert np.allclose(listener.reports[0].rssi_dbm, -beams[:, 0]) == right


async def test_a_meter_that_is_off_costs_no_other_user_its_readings():
    sim = SimDriver(SimSettings(elements=4))
    async with lagging_meter(sim, 0) as meter:
        off = {"user": "ue-2", "endpoint": free_endpoint(), "timeout_ms": 50}
        async with opened(WiredDriver(sim, WiredSettings(meters=[meter, off]))) as (rig, listener):
            await rig.sweep(1, random_beams(5))
    assert [(report.user, len(report.rssi_dbm)) for report in listener.reports] == [("ue-1", 5)]
    assert [cause for cause, _ in listener.drops] == ["silent_meter"]


async def test_a_stepped_sweep_over_a_restart_is_void():
    sim = SimDriver(SimSettings(elements=4))

    class Saboteur:
        async def measure(self, on_air):
            sim.restart()
            return {"ue-1": -60.0}

    async with opened(WiredDriver(sim, WiredSettings(), [Saboteur()])) as (rig, listener):
        with pytest.raises(BoardRefusedError, match="restarted"):
            await rig.sweep(1, random_beams(2))
    assert listener.reports == []


async def test_reporters_are_told_which_beam_is_on_air():
    rig = WiredDriver(
        SimDriver(SimSettings(elements=4)), WiredSettings(on_air=ANY_PORT, dwell_ms=1)
    )
    async with opened(rig) as (_, listener):
        assert not listener.boards[0].reports_inline
        with plain_socket(zmq.SUB) as reporter:
            reporter.subscribe(b"")
            reporter.connect(rig.on_air_address)
            while not reporter.poll(10):
                await rig.sweep(1, random_beams(1))
            await rig.sweep(2, random_beams(2))
            while (notice := reporter.recv_json())["sweep"] == 1:
                pass
            notices = [notice, reporter.recv_json()]
    assert notices == [{"sweep": 2, "beam": beam, "beams": 2, "dwell_ms": 1} for beam in (0, 1)]
