"""The bridge, as a controller in plain pyzmq sees it."""

import asyncio
import json

import numpy as np
import pytest
import zmq

from hw_drivers.bridge.server import Bridge
from hw_drivers.bridge.settings import BridgeSettings
from hw_drivers.limits import MAX_MESSAGE_BYTES
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import ANY_PORT, bridged, plain_socket, random_beams
from tests.processes import free_endpoint

BEAM = [1, 2, 3, 4]


@pytest.fixture
def sim():
    return SimDriver(SimSettings(elements=4, max_beams=8))


@pytest.fixture
async def ask(sim):
    async def ask(*frames, **fields):
        client.send_multipart(frames or [json.dumps({"v": 1, "id": 7} | fields).encode()])
        return await asyncio.to_thread(client.recv_json)

    async with Bridge(sim, BridgeSettings(command=ANY_PORT, feed=free_endpoint())) as served:
        with plain_socket(zmq.REQ) as client:
            client.connect(served.command.address)
            yield ask


async def test_hello_tells_what_the_board_holds(ask, sim):
    hello = await ask(op="hello", colour="blue")
    expected = {"id": 7, "ok": True, "elements": 4, "bits": 6, "max_beams": 8, "holding": None}
    assert hello == expected | {"boot": hello["boot"], "beam_ms": 0}
    await ask(op="apply", codes=BEAM)
    assert (await ask(op="hello"))["holding"] == sim.codes.tolist() == BEAM
    await ask(op="sweep", sweep=1, beams=[[0] * 4])
    assert (await ask(op="hello"))["holding"] is None


async def test_a_restart_of_the_driver_is_a_new_boot_with_no_tables(ask, sim):
    first = await ask(op="sweep", sweep=1, table="t", beams=[BEAM])
    assert first["table"] == (await ask(op="sweep", sweep=2, table="t"))["table"] == "t"
    sim.restart()
    second = await ask(op="sweep", sweep=3, table="t")
    assert (second["ok"], second["error"], sim.codes) == (False, "unknown table", None)
    assert second["boot"] != first["boot"]


async def test_stored_tables_are_bounded(ask):
    for table in range(300):
        await ask(op="sweep", sweep=table, table=str(table), beams=[BEAM])
    assert (await ask(op="sweep", sweep=1, table="0"))["error"] == "unknown table"
    assert (await ask(op="sweep", sweep=1, table="299"))["ok"]


async def test_wrong_requests_are_refused_and_change_nothing(ask, sim):
    await ask(op="apply", codes=BEAM)
    for fields, named in [
        ({"op": "reboot"}, "'hello', 'sweep', 'apply' or 'store'"),
        ({"op": "hello", "v": 2}, "v is 2"),
        ({"op": "apply"}, "needs codes"),
        ({"op": "store", "beams": [BEAM]}, "`first`"),
        ({"op": "apply", "slot": 0}, "no slots"),
        ({"op": "apply", "codes": [0] * 4, "epoch": -1}, "epoch"),
        ({"op": "apply", "codes": [1, 2, 3]}, "4 codes, not 3"),
        ({"op": "apply", "codes": [1, 2, 3, 64]}, "0 to 63"),
        ({"op": "apply", "codes": [1, 2, 3, 10**30]}, "0 to 63"),
        ({"op": "apply", "codes": [1, 2, 3, 0.5]}, "codes[3]"),
        ({"op": "apply", "codes": [1, 2, 3, True]}, "codes[3]"),
        ({"op": "sweep", "beams": [BEAM]}, "needs its id"),
        ({"op": "sweep", "sweep": 1}, "`beams`"),
        ({"op": "sweep", "sweep": 1, "beams": [BEAM, [1]]}, "4 codes"),
        ({"op": "sweep", "sweep": 1, "beams": [BEAM] * 9}, "1 to 8 beams"),
        ({"op": "sweep", "sweep": 1, "beams": []}, "codes"),
    ]:
        reply = await ask(**fields)
        assert (reply["id"], reply["ok"]) == (7, False)
        assert named in reply["error"]
    for frames, named in [
        ([b"\x00\xff"], "invalid JSON"),
        ([b"[]"], "JSON object"),
        ([b"{}"] * 50, "one frame"),
        ([b" " * (MAX_MESSAGE_BYTES + 1)], "8 MiB"),
    ]:
        assert named in (await ask(*frames))["error"]
    assert (await ask(op="hello"))["holding"] == sim.codes.tolist() == BEAM


async def test_a_request_that_was_overtaken_is_refused(ask, sim):
    await ask(op="apply", codes=BEAM, controller="a", id=9)
    assert "overtaken" in (await ask(op="apply", codes=[0] * 4, controller="a", id=8))["error"]
    assert sim.codes.tolist() == BEAM
    assert (await ask(op="apply", codes=[0] * 4, controller="restarted", id=1))["ok"]


async def test_a_fault_in_the_driver_is_a_refusal(ask, sim):
    sim.apply = None
    assert "TypeError" in (await ask(op="apply", codes=BEAM))["error"]
    assert (await ask(op="hello"))["ok"]


async def test_stopping_after_a_sweep_leaves_the_last_beam_and_not_a_probe(sim):
    async with bridged(sim) as (driver, _):
        await driver.apply(np.array(BEAM, dtype=np.int16))
        await driver.sweep(1, random_beams(8))
    assert sim.codes.tolist() == BEAM


async def test_a_slow_sweep_outlasts_the_command_timeout(sim):
    sweep = sim.sweep

    async def slowly(*arguments):
        await asyncio.sleep(1.2)
        await sweep(*arguments)

    sim.sweep = slowly
    async with bridged(sim, command_timeout_ms=600) as (driver, listener):
        await driver.sweep(1, random_beams(8))
        await listener.until(lambda: listener.reports)


async def test_reports_that_nobody_takes_are_dropped_and_logged_once(caplog):
    crowd = SimDriver(SimSettings(elements=4, users=4096))
    async with bridged(crowd, feed=ANY_PORT) as (driver, _):
        for sweep in range(2):
            await driver.sweep(sweep, random_beams(1))
    assert ["nobody takes reports" in line for line in caplog.messages] == [True]
