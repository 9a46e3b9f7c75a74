"""The controller's end against boards that are slow, broken or gone."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

from hw_drivers import limits
from hw_drivers.driver import BoardDownError, BoardRefusedError, BoardTimeoutError
from tests.hw_drivers.peers import (
    PATIENCE_S,
    PlainBoard,
    controller,
    on,
    plain_socket,
    random_beams,
)
from tests.processes import bridge, free_endpoint, free_port

OLD, NEW = random_beams(2)
PROBES = random_beams(3, seed=1)
SHORT_MS = 400


def keeping(tables):
    def script(request, reply):
        if "beams" in request:
            tables[request["table"]] = request["beams"]
        elif request["table"] not in tables:
            return [reply | {"ok": False, "error": "unknown table"}]
        return [reply | {"table": request["table"]}]

    return on("sweep", script)


@pytest.mark.parametrize("kind", [zmq.REP, zmq.ROUTER])
async def test_requests_are_as_the_protocol_states(kind):
    with PlainBoard(kind=kind, colour="blue") as board:
        async with controller(board.endpoint) as (driver, _):
            await driver.sweep(901, PROBES)
            await driver.apply(NEW)
    sweep, apply = board.commands
    assert sweep.items() >= {"v": 1, "op": "sweep", "sweep": 901, "beams": PROBES.tolist()}.items()
    assert apply.items() >= {"v": 1, "op": "apply", "codes": NEW.tolist()}.items()
    ids = [request["id"] for request in board.requests]
    assert ids == sorted(set(ids))


async def test_a_command_for_an_absent_board_is_refused_and_never_arrives():
    endpoint = free_endpoint()
    async with controller(endpoint, linked=False) as (driver, listener):
        await listener.reason("nothing is listening")
        with pytest.raises(BoardDownError, match=endpoint):
            await driver.apply(OLD)
        with PlainBoard(endpoint=endpoint) as board:
            await listener.links(1)
    assert board.commands == []


async def test_the_controller_can_bind_and_the_board_connect():
    endpoint = free_endpoint()
    async with controller(f"@{endpoint}", linked=False) as (driver, listener):
        for links in (1, 2):
            with PlainBoard(endpoint=f">{endpoint}", kind=zmq.REP) as board:
                await listener.links(links)
                await driver.apply(NEW)
                assert board.codes == NEW.tolist()
            await listener.until(lambda: not listener.up)


@pytest.mark.parametrize("words", [b"", b"GET / HTTP/1.0\r\n\r\n"], ids=["scan", "browser"])
async def test_a_stranger_at_a_bound_command_socket_does_not_break_the_link(words):
    port = free_port()
    with PlainBoard(endpoint=f">tcp://127.0.0.1:{port}") as board:
        async with controller(f"@tcp://127.0.0.1:{port}") as (driver, listener):
            with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as stranger:
                stranger.sendall(words)
                stranger.shutdown(socket.SHUT_WR)
                while stranger.recv(100):
                    pass
            for beam in PROBES:
                await driver.apply(beam)
            assert (len(listener.boards), len(board.commands)) == (1, len(PROBES))


async def test_a_stored_table_is_recalled_and_sent_again_once_lost():
    tables = {}
    with PlainBoard(keeping(tables)) as board:
        async with controller(board.endpoint) as (driver, _):
            await driver.sweep(1, PROBES)
            await driver.sweep(2, PROBES.copy())
            tables.clear()
            await driver.sweep(3, PROBES)
            await driver.sweep(4, PROBES[::-1])
    sent = [(request["sweep"], "beams" in request) for request in board.commands]
    assert sent == [(1, True), (2, False), (3, False), (3, True), (4, True)]


@pytest.mark.parametrize("stored_tables", [True, False])
async def test_a_board_that_ignores_tables_always_gets_the_beams(stored_tables):
    with PlainBoard() as board:
        async with controller(board.endpoint, stored_tables=stored_tables) as (driver, _):
            for sweep in range(3):
                await driver.sweep(sweep, PROBES)
    sent = [("beams" in request, "table" in request) for request in board.commands]
    assert sent == [(True, stored_tables)] * 3


async def test_the_tables_remembered_are_few_but_include_the_busy_one():
    with PlainBoard(keeping({})) as board:
        async with controller(board.endpoint) as (driver, _):
            for seed in range(2, 100):
                await driver.sweep(seed, random_beams(3, seed=seed))
                await driver.sweep(1000 + seed, PROBES)
            await driver.sweep(0, random_beams(3, seed=2))
    assert sum(request.get("beams") == PROBES.tolist() for request in board.commands) == 1
    assert "beams" in board.commands[-1]


async def test_the_largest_sweep_on_offer_fits_in_a_message():
    with PlainBoard(elements=1024, bits=10, max_beams=10**6) as board:
        async with controller(board.endpoint) as (driver, listener):
            beams = np.full((listener.boards[0].max_beams, 1024), 1023, dtype=np.int16)
            await driver.sweep(limits.MAX_SWEEP_ID, beams)
    [sweep] = board.commands
    assert sweep["beams"] == beams.tolist()
    assert 0.99 < len(json.dumps(sweep, separators=",:")) / limits.MAX_MESSAGE_BYTES <= 1


@pytest.mark.parametrize(
    ("hello", "named"),
    [
        ({"elements": 2000}, "elements is 2000"),
        ({"elements": 1}, "elements is 1"),
        ({"bits": 11}, "bits is 11"),
        ({"max_beams": 0}, "max_beams is 0"),
        ({"bits": "6"}, "bits"),
        ({"boot": None}, "boot"),
        ({"ok": False, "error": "warming\x1b up"}, "refused hello: warming  up"),
    ],
)
async def test_an_unusable_hello_keeps_the_link_down_until_it_is_mended(hello, named):
    with PlainBoard(on("hello", lambda _, reply: [reply | hello])) as board:
        async with controller(board.endpoint, linked=False) as (_, listener):
            await listener.reason(named)
            assert not listener.boards
            board.script = None
            await listener.links(1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"ok": False, "error": "too hot"}, "refused apply: too hot"),
        ({"ok": False}, "gave no reason"),
        ({"ok": "yes"}, "broke the protocol in its reply to apply: ok"),
        ({"codes": [*NEW[:3].tolist(), 99]}, f"element 3 holds 99, not {NEW[3]}"),
        ({"codes": [0]}, "read back 1 codes"),
    ],
)
async def test_a_refusal_names_the_board_and_leaves_the_link_up(change, named):
    with PlainBoard(on("apply", lambda _, reply: [reply | change])) as board:
        async with controller(board.endpoint) as (driver, listener):
            with pytest.raises(BoardRefusedError, match=f"{board.endpoint}.*{named}"):
                await driver.apply(NEW)
            board.script = on("apply", lambda request, reply: [reply | {"codes": request["codes"]}])
            await driver.apply(NEW)
            assert len(listener.boards) == 1


async def test_junk_and_replies_with_another_id_are_discarded():
    def script(_, reply):
        stale = reply | {"id": reply["id"] - 1, "ok": False, "boot": "other"}
        return [b"", b"\xff{", b"[]", b" " * (limits.MAX_MESSAGE_BYTES + 1), stale, reply, reply]

    with PlainBoard(on("apply", script)) as board:
        async with controller(board.endpoint) as (driver, listener):
            await driver.apply(OLD)
            await driver.apply(NEW)
            assert len(listener.boards) == 1


async def test_a_timeout_tells_of_the_junk_and_the_link_returns():
    with PlainBoard(on("apply", lambda *_: [b"OK"])) as board:
        async with controller(board.endpoint, command_timeout_ms=SHORT_MS) as (driver, listener):
            with pytest.raises(BoardTimeoutError, match=r"apply within 400 ms.*unreadable"):
                await driver.apply(NEW)
            await listener.links(2)


async def test_the_link_returns_after_a_reply_so_large_that_libzmq_hangs_up():
    with PlainBoard(on("apply", lambda *_: [bytes(3 * limits.MAX_MESSAGE_BYTES)])) as board:
        async with controller(board.endpoint) as (driver, listener):
            with pytest.raises(BoardTimeoutError):
                await driver.apply(NEW)
            await listener.links(2)


async def test_a_sweep_that_times_out_names_both_remedies():
    with PlainBoard(on("sweep", lambda request, reply: [])) as board:
        async with controller(board.endpoint, command_timeout_ms=400) as (driver, _):
            with pytest.raises(BoardTimeoutError, match=r"command_timeout_ms; if 5 .* max_beams"):
                await driver.sweep(1, random_beams(5))


async def test_busy_notes_cannot_hold_a_sweep_for_ever():
    done = threading.Event()

    def busy(request, _):
        while not done.wait(0.02):
            yield {"id": request["id"], "busy": True}

    with PlainBoard(on("sweep", busy)) as board:
        async with controller(board.endpoint, command_timeout_ms=SHORT_MS) as (driver, _):
            with pytest.raises(BoardTimeoutError):
                await driver.sweep(1, PROBES[:1])
            done.set()


async def test_the_heartbeat_notices_a_new_boot_and_a_new_array():
    with PlainBoard() as board:
        async with controller(board.endpoint) as (_, listener):
            board.boot = "second"
            assert (await listener.links(2)).boot == "second"
            board.hello["elements"] = 6
            assert (await listener.links(3)).elements == 6


async def test_a_sweep_over_a_restart_is_void_and_its_table_forgotten():
    with PlainBoard(keeping({})) as board:

        def restart(_, reply):
            board.boot, board.script = "second", keeping({})
            return [reply | {"boot": "second"}]

        async with controller(board.endpoint) as (driver, listener):
            await driver.sweep(1, PROBES)
            board.script = on("sweep", restart)
            with pytest.raises(BoardRefusedError, match="restarted"):
                await driver.sweep(2, PROBES)
            assert (await listener.links(2)).boot == "second"
            await driver.sweep(3, PROBES)
    assert ["beams" in request for request in board.commands] == [True, False, True]


async def test_a_peer_that_restarts_in_mid_request_is_linked_again():
    arrived = threading.Event()
    board = PlainBoard(on("sweep", lambda *_: arrived.set() or [])).__enter__()
    async with controller(board.endpoint, command_timeout_ms=600_000) as (driver, listener):
        sweep = asyncio.create_task(driver.sweep(1, PROBES))
        await asyncio.to_thread(arrived.wait, PATIENCE_S)
        board.__exit__()
        with pytest.raises(BoardTimeoutError, match="closed the connection before it answered"):
            await sweep
        with PlainBoard(endpoint=board.endpoint) as restarted:
            await listener.links(2)
            await driver.apply(NEW)
    assert [request["op"] for request in restarted.commands] == ["apply"]


async def test_nothing_but_hello_follows_a_lost_command_until_the_board_is_past_it():
    wake = threading.Event()
    with PlainBoard(on("sweep", lambda *_: wake.wait(PATIENCE_S) and None), kind=zmq.REP) as board:
        async with controller(board.endpoint, command_timeout_ms=SHORT_MS) as (driver, listener):
            with pytest.raises(BoardTimeoutError):
                await driver.sweep(1, PROBES)
            await listener.reason("did not answer hello")
            with pytest.raises(BoardDownError):
                await driver.apply(OLD)
            wake.set()
            await listener.links(2)
            await driver.apply(NEW)
    assert [request.get("codes") for request in board.commands] == [None, NEW.tolist()]


@asynccontextmanager
async def proxy(endpoint):
    """Yields an endpoint, and a gate for each connection that holds its requests back when shut."""
    gates, pumps = [], []

    async def pump(reader, writer, gate):
        try:
            while (data := await reader.read(65536)) and await gate.wait():
                writer.write(data)
        except ConnectionError:
            pass
        finally:
            writer.close()

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*endpoint[6:].split(":"))
        gate, always = asyncio.Event(), asyncio.Event()
        gate.set(), always.set(), gates.append(gate)
        pumps.append(asyncio.create_task(pump(reader, far_writer, gate)))
        pumps.append(asyncio.create_task(pump(far_reader, writer, always)))

    async with await asyncio.start_server(relay, "127.0.0.1") as server:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", gates
        for gate in gates:
            gate.set()
        await asyncio.gather(*pumps)


async def test_a_command_held_up_on_the_way_is_not_overtaken_on_a_new_connection():
    with PlainBoard() as board:
        async with (
            proxy(board.endpoint) as (endpoint, gates),
            controller(endpoint, command_timeout_ms=SHORT_MS) as (driver, listener),
        ):
            gates[-1].clear()
            with pytest.raises(BoardTimeoutError):
                await driver.apply(OLD)
            await listener.reason("did not answer hello")
            gates[-1].set()
            await listener.links(2)
            await driver.apply(NEW)
    assert [request["codes"] for request in board.commands] == [OLD.tolist(), NEW.tolist()]
    assert len(gates) == 1


@pytest.mark.long
async def test_a_connection_that_has_gone_dead_in_silence_is_replaced():
    with PlainBoard() as board:
        async with (
            proxy(board.endpoint) as (endpoint, gates),
            controller(endpoint, command_timeout_ms=SHORT_MS) as (_, listener),
        ):
            gates[-1].clear()
            await listener.links(2)
    assert len(gates) >= 2


async def test_a_paused_bridge_ends_on_the_newer_beam():
    command = free_endpoint()
    with bridge(command, free_endpoint(), "--elements", 4) as process:
        async with controller(command, command_timeout_ms=SHORT_MS) as (driver, listener):
            process.popen.send_signal(signal.SIGSTOP)
            os.waitpid(process.popen.pid, os.WUNTRACED)  # noqa: ASYNC222 - the signal takes a moment
            with pytest.raises((BoardTimeoutError, BoardDownError)):
                await driver.apply(OLD)
            await listener.reason("did not answer hello")
            process.popen.send_signal(signal.SIGCONT)
            await listener.links(2)
            await driver.apply(NEW)
        with plain_socket(zmq.REQ) as observer:
            observer.connect(command)
            observer.send_json({"v": 1, "id": 1, "op": "hello"})
            assert observer.recv_json()["holding"] == NEW.tolist()


async def test_a_name_is_followed_past_a_lookup_that_hangs_and_to_a_new_address(monkeypatch):
    look_up, release, address = socket.getaddrinfo, threading.Event(), None

    def name_server(host, *rest, **options):
        assert host == "board.invalid"
        if address is None:
            release.wait(2 * PATIENCE_S)
            raise socket.gaierror
        return look_up(address, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", name_server)
    port = free_port()
    async with controller(f"tcp://board.invalid:{port}", linked=False) as (_, listener):
        await listener.reason("board.invalid does not resolve")
        for links, address in enumerate(["127.0.0.1", "127.0.0.2"], 1):
            with PlainBoard(endpoint=f"tcp://{address}:{port}"):
                await listener.links(links)
    release.set()


@pytest.mark.long
def test_a_command_sent_into_a_cut_cable_never_arrives():
    isolated = ["unshare", "--map-root-user", "--net"]
    probe = "ip link set lo up && tc qdisc add dev lo root blackhole"
    if subprocess.run(["sh", "-c", " ".join([*isolated, "sh -c", repr(probe)])]).returncode:
        pytest.skip("needs unshare, ip and tc, and leave to make a network namespace")
    module = "tests.hw_drivers.bridge.cut_cable"
    subprocess.run(
        [*isolated, sys.executable, "-m", module], cwd=Path(__file__).parents[3], check=True
    )
