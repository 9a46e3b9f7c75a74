import asyncio
import json

import pytest
import zmq

from hw_drivers.bridge.driver import ZmqDriver
from hw_drivers.bridge.settings import BridgeSettings, ZmqSettings
from hw_drivers.limits import MAX_MESSAGE_BYTES
from hw_drivers.sim.driver import SimDriver
from hw_drivers.sim.settings import SimSettings
from tests.hw_drivers.peers import (
    ANY_PORT,
    PlainBoard,
    Recorder,
    bridged,
    controller,
    plain_socket,
    random_beams,
)
from tests.processes import free_endpoint

GOOD = json.dumps({"sweep": 1, "user": "ue-1", "rssi_dbm": [-60]}).encode()


async def keep_trying(listener, attempt):
    """PUB drops what it sends before the subscription has arrived."""
    async with asyncio.timeout(30):
        while not listener.reports:
            await attempt()
            await asyncio.sleep(0.01)


@pytest.mark.parametrize("sockets", [("pull", "push"), ("sub", "pub")])
@pytest.mark.parametrize("sides", [("", ""), (">", "@")], ids=["we bind", "they bind"])
async def test_every_kind_of_feed_on_either_side(sockets, sides):
    feed, sim = free_endpoint(), SimDriver(SimSettings(elements=4))
    far = {"feed": sides[1] + feed, "feed_socket": sockets[1]}
    async with bridged(sim, far, feed=sides[0] + feed, feed_socket=sockets[0]) as (driver, heard):
        await keep_trying(heard, lambda: driver.sweep(5, random_beams(3)))
        assert (heard.reports[0].sweep, len(heard.reports[0].rssi_dbm)) == (5, 3)


async def test_junk_is_dropped_by_cause_and_the_feed_goes_on():
    half = b" " * (MAX_MESSAGE_BYTES // 2 + 1)
    junk = [
        ([b"\xff"], "malformed"),
        ([b""], "malformed"),
        ([b"[" * 50_000], "malformed"),
        ([GOOD.replace(b"-60", b"-60," * 100_000 + b"-60")], "oversized"),
        ([b"topic", GOOD], "malformed"),
        ([b"x"] * 5000, "malformed"),
        ([GOOD.replace(b"-60", b"1e999")], "malformed"),
        ([GOOD.replace(b"-60", b"180000")], "units"),
        ([GOOD.ljust(MAX_MESSAGE_BYTES + 1)], "oversized"),
        ([half, half], "oversized"),
    ]
    async with controller(free_endpoint(), linked=False) as (driver, listener):
        with plain_socket(zmq.PUSH) as reporter:
            reporter.connect(driver.feed_address)
            for frames, _ in junk:
                reporter.send_multipart(frames)
            reporter.send(GOOD.ljust(MAX_MESSAGE_BYTES))
            await listener.until(lambda: listener.reports)
    assert [cause for cause, _ in listener.drops] == [cause for _, cause in junk]


async def test_a_feed_that_we_dialled_returns_after_libzmq_hangs_up_on_a_huge_frame():
    with plain_socket(zmq.PUSH) as reporter:
        reporter.bind(ANY_PORT)
        feed = f">{reporter.last_endpoint.decode()}"
        async with controller(free_endpoint(), linked=False, feed=feed) as (_, listener):
            reporter.send(bytes(3 * MAX_MESSAGE_BYTES))
            await keep_trying(listener, lambda: asyncio.to_thread(reporter.send, GOOD))


async def test_a_flood_holds_up_no_command_and_loses_no_report():
    flood = 30_000
    with PlainBoard() as board, plain_socket(zmq.PUSH) as reporter:
        async with controller(board.endpoint) as (driver, listener):
            reporter.sndhwm = flood
            reporter.connect(driver.feed_address)
            for _ in range(flood):
                reporter.send(GOOD)
            await driver.apply(random_beams(1)[0])
            assert len(listener.reports) < flood
            await listener.until(lambda: len(listener.reports) == flood)


async def test_a_feed_that_is_taken_is_named():
    async with controller(free_endpoint(), linked=False) as (first, _):
        with pytest.raises(OSError, match=f"cannot bind {first.feed_address}: Address already"):
            await ZmqDriver(ZmqSettings(feed=first.feed_address)).open(Recorder())


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "192.0.2.1", "eth0", "[::]", "127.0.0.1.invalid"])
@pytest.mark.parametrize(
    ("model", "name", "side"),
    [
        (ZmqSettings, "feed", ""),
        (ZmqSettings, "command", "@"),
        (ZmqSettings, "on_air", ""),
        (BridgeSettings, "command", ""),
        (BridgeSettings, "feed", "@"),
    ],
)
def test_binding_in_plain_beyond_loopback_needs_an_opt_out(model, name, side, host):
    setting = {name: f"{side}tcp://{host}:7000"}
    with pytest.raises(ValueError, match=f"{name} would bind .* allow_plain"):
        model(**setting)
    model(**setting, allow_plain=True)
    model(**setting, curve={"key": "own.key_secret"})


@pytest.mark.parametrize(
    "feed", ["tcp://127.1.2.3:1", "tcp://localhost:*", "tcp://[::1]:1", "ipc://a", ">tcp://far:1"]
)
def test_loopback_and_connecting_need_none(feed):
    assert not ZmqSettings(feed=feed).feed_endpoint.exposed


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("127.0.0.1:5555", "not an endpoint"),
        ("tcp://127.0.0.1", "not an endpoint"),
        ("tcp://127.0.0.1:70000", "not an endpoint"),
        ("udp://127.0.0.1:1", "not an endpoint"),
        ("tcp://*:5555", "cannot connect"),
        ("tcp://127.0.0.1:5556", "an endpoint each"),
    ],
)
def test_a_wrong_endpoint_is_explained(command, named):
    with pytest.raises(ValueError, match=named):
        ZmqSettings(command=command)
