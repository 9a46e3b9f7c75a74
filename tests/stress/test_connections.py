"""Peers who are slow, careless or not speaking HTTP."""

import re
import signal
import sys
from contextlib import ExitStack

import pytest

from bscontrol.api.connections import MAX_CONNECTIONS
from bscontrol.api.framing import MAX_HEAD_BYTES, MAX_PIPELINED
from tests.processes import cell_table, eventually, service
from tests.stress import raw, vitals

pytestmark = vitals.needs_linux

CELL = "/v1/cells/default"
HEALTH = raw.request("GET", "/healthz")
CHUNKED = raw.request("POST", f"{CELL}/reports", None, "Transfer-Encoding: chunked")
IMPATIENT = """
from bscontrol.api import admission, connections
from bscontrol.cli import main
admission._BODY_WAIT_S = connections.STALL_S = 0.5
main()
"""


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with service(tmp_path_factory.mktemp("connections")) as process:
        yield process
    assert vitals.errors_logged(process) == []


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    config = cell_table("default", driver="sim", elements=1024)
    program = [sys.executable, "-c", IMPATIENT]
    with service(
        tmp_path_factory.mktemp("impatient"), config, ready=False, program=program
    ) as ours:
        yield ours
    assert vitals.errors_logged(ours) == []


@pytest.mark.parametrize("split", [10, -10, None])
def test_a_request_that_offers_http2_keeps_its_body(running, split):
    """Java's client offers it by default. Without its body, this round would be applied."""
    offer = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk")
    sent = raw.request("POST", f"{CELL}/rounds", {"users": ["ue-2"], "apply": False}, *offer)
    with raw.connect(running) as peer:
        for _ in range(2):
            peer.sendall(sent[:split])
            running.http.get("/healthz")
            peer.sendall(sent[len(sent[:split]) :])
            status, done = raw.answer(peer)
            assert (status, done["applied"], len(done["users"])) == (200, False, 1)


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (raw.request("GET", "/healthz", None, "Cookie: " + "x" * (MAX_HEAD_BYTES - 100)), 200),
        (raw.request("GET", "/healthz", None, "Cookie: " + "x" * MAX_HEAD_BYTES), 431),
        (raw.request("GET", "/healthz", None, *["A: b"] * 200_000), 431),
        (raw.request("GET", "/" + "x" * 2**22), 431),
        (CHUNKED + b"2\r\n[]\r\n0\r\n" + b"Trailer: x\r\n" * 200_000, 431),
        (CHUNKED + b"?\r\n", 400),
        (raw.request("POST", f"{CELL}/rounds", None, "Content-Length: -1"), 400),
        (raw.request("CONNECT", "localhost:1"), 400),
        (raw.request("GET", "/ü"), 400),
        (raw.request("GET", "http://localhost"), 400),
        (b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03", 400),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_is_too_long_or_not_http_gets_a_problem_document(running, sent, status):
    with raw.connect(running, sent) as peer:
        answered, document = raw.answer(peer)
    assert answered == status
    assert document["status"] in ("ok", status)


@pytest.mark.parametrize(("depth", "answered"), [(MAX_PIPELINED,) * 2, (1000, MAX_PIPELINED + 1)])
def test_pipelined_requests_are_answered_up_to_a_depth(running, depth, answered):
    last = raw.request("GET", "/healthz", None, "Connection: close")
    with raw.connect(running, HEALTH * (depth - 1) + last) as peer:
        assert raw.until_closed(peer).count(b"HTTP/1.1 200") == answered


def test_pipelined_bodies_of_any_size_and_framing_arrive_whole_and_a_refusal_comes_last(running):
    sent = b""
    for number, padding in enumerate([0, 2**20, 0, 70_000]):
        body = b'{"offset_db": %d}' % number + b" " * padding
        pieces = (body[:5], body[5:], b"")
        for framing, content in [
            (f"Content-Length: {len(body)}", body),
            ("Transfer-Encoding: chunked", b"".join(b"%x\r\n%s\r\n" % (len(p), p) for p in pieces)),
        ]:
            headers = ("Content-Type: application/json", framing)
            sent += raw.request("PUT", f"{CELL}/users/piped", None, *headers) + content
    with raw.connect(running, sent + b"nonsense\r\n", window=2**16) as peer:
        answers = raw.until_closed(peer)
    assert re.findall(rb"HTTP/1.1 (\d+) ", answers) == [b"200"] * 8 + [b"400"]
    assert b"".join(re.findall(rb'"offset_db":(\d)', answers)) == b"00112233"


def test_a_body_that_is_answered_before_it_is_in_leaves_the_connection_usable(running):
    sent = raw.request("POST", "/absent", "x" * 2**20)
    with raw.connect(running, sent[:200]) as peer:
        assert raw.answer(peer)[0] == 404
        peer.sendall(sent[200:] + HEALTH)
        assert raw.answer(peer)[0] == 200


def test_a_stream_with_a_request_behind_it_ends_when_its_reader_goes(running):
    with raw.connect(running, raw.request("GET", "/v1/events") + HEALTH) as peer:
        assert peer.recv(12) == b"HTTP/1.1 200"

    def gone():
        running.http.put(f"{CELL}/beam", json={"codes": [0] * 64})
        return vitals.metric(running, "event_readers") == 0

    eventually(gone, 30)


@pytest.mark.usefixtures("many_descriptors")
def test_a_client_who_leaks_connections_shuts_nobody_out(running):
    before = vitals.descriptors(running)
    with ExitStack() as stack:
        leaked = [stack.enter_context(raw.connect(running)) for _ in range(MAX_CONNECTIONS + 200)]
        with raw.connect(running, HEALTH) as peer:
            assert raw.answer(peer)[0] == 200
        assert leaked[0].recv(1) == b""
        assert vitals.descriptors(running) <= before + MAX_CONNECTIONS
    eventually(lambda: vitals.descriptors(running) <= before)


@pytest.mark.parametrize("sent", [b"", HEALTH[:20], HEALTH + HEALTH[:20]], ids=repr)
def test_a_peer_who_does_not_finish_its_headers_is_cut_off(impatient, sent):
    with raw.connect(impatient, sent[: len(HEALTH)]) as peer:
        if sent.startswith(HEALTH):
            assert raw.answer(peer)[0] == 200
            peer.sendall(sent[len(HEALTH) :])
        peer.settimeout(30)
        assert peer.recv(1) == b""


def test_a_peer_who_does_not_finish_its_body_is_told(impatient):
    with raw.connect(impatient, raw.request("PUT", f"{CELL}/users/a", {})[:-1]) as peer:
        assert raw.answer(peer)[0] == 408


@pytest.mark.long
def test_a_reader_who_stops_reading_is_cut_off_and_an_idle_client_is_not(impatient):
    http, stream = impatient.http, raw.request("GET", "/v1/events")

    def cut_off():
        for _ in range(50):
            http.put(f"{CELL}/beam", json={"codes": [63] * 1024}).raise_for_status()
        return vitals.metric(impatient, "event_readers") == 0

    with raw.connect(impatient, HEALTH) as kept_alive:
        assert raw.answer(kept_alive)[0] == 200
        others = vitals.sockets(impatient)
        with raw.connect(impatient, stream) as stalled:
            assert stalled.recv(12) == b"HTTP/1.1 200"
            (its_socket,) = vitals.sockets(impatient) - others
            eventually(cut_off)
            eventually(lambda: its_socket not in vitals.sockets(impatient), 30)
        kept_alive.sendall(HEALTH)
        assert raw.answer(kept_alive)[0] == 200


@pytest.mark.long
def test_a_stop_during_the_first_compilation_answers_every_caller_and_exits_cleanly(tmp_path):
    cold = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    with service(tmp_path, ready=False, env=cold) as running:
        tasks = vitals.metric(running, "tasks")
        waiting = raw.request("POST", f"{CELL}/rounds")
        unfinished = raw.request("PUT", f"{CELL}/users/a", {})[:-1]
        with raw.connect(running, waiting) as one, raw.connect(running, unfinished) as other:
            eventually(lambda: vitals.metric(running, "tasks") >= tasks + 2)
            assert running.stop(signal.SIGTERM) == 0
            for status, document in map(raw.answer, (one, other)):
                assert (status, "stopping" in document["detail"]) == (503, True)
    assert not [line for line in running.lines if "traceback" in line or line[0] != "{"]
