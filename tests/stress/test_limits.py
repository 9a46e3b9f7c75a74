"""Each limit from both sides, in a service whose memory is capped."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import islice
from select import select

import httpx
import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from bscontrol.api.admission import MAX_REQUESTS
from bscontrol.api.retries import MAX_KEY_LENGTH, MAX_KEYS
from bscontrol.control.errors import InvalidRequestError
from bscontrol.control.events import MAX_KEPT, MAX_READERS
from bscontrol.models import CellDesignRequest, RoundRecord
from hw_drivers.limits import MAX_CELL_USERS, MAX_GROUP_USERS, MAX_MESSAGE_BYTES, MAX_PROBES
from tests.api.test_sharing import events_of
from tests.control.rig import rig
from tests.faulty_board import ANGLES_DEG, faulty_board
from tests.processes import PATIENCE_S, eventually, zmq_cell
from tests.stress import heavy, raw, vitals

pytestmark = [pytest.mark.long, vitals.needs_linux]

LAB = "/v1/cells/lab"
NAMED = {"users": list(ANGLES_DEG)}


@pytest.fixture(scope="module")
def board():
    with faulty_board() as healthy:
        yield healthy


@pytest.fixture(scope="module")
def running(tmp_path_factory, board):
    lab = zmq_cell(board.command, board.feed, command_timeout_ms=60_000, report_timeout_ms=60_000)
    with heavy.full_service(tmp_path_factory.mktemp("limits"), lab) as process:
        vitals.cap_memory(process, more_megabytes=2048)
        yield process
    assert vitals.errors_logged(process) == []


def pytest_generate_tests(metafunc):
    tables = {
        "allowed": heavy.AT_THE_LIMITS,
        "too_much": heavy.PAST_THE_LIMITS,
        "nonsense": heavy.NONSENSE,
    }
    left_out = () if metafunc.config.getoption("thorough") else heavy.SLOW
    for argument in tables.keys() & metafunc.fixturenames:
        cases = {k: case for k, case in tables[argument].items() if not k.startswith(left_out)}
        metafunc.parametrize(argument, cases.values(), ids=cases.keys())


@contextmanager
def harmless(running, megabytes):
    """Meanwhile /healthz and another cell go on answering, and memory stays within the bound."""
    done = threading.Event()

    def neighbour():
        with httpx.Client(base_url=running.url, trust_env=False, timeout=PATIENCE_S) as http:
            while True:
                http.get("/healthz").raise_for_status()
                assert http.post(f"{heavy.SMALL}/rounds").json()["status"] == "ok"
                if done.wait(0.1):
                    return

    eventually(lambda: vitals.is_idle(running))
    vitals.forget_peak(running)
    before = vitals.megabytes(running)
    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(neighbour)
        try:
            yield
        finally:
            done.set()
    watching.result()
    grown = vitals.peak_megabytes(running) - before
    print(f"{grown:.0f} of {megabytes} MiB")
    assert grown < megabytes


def test_the_most_that_is_allowed_is_served(running, allowed):
    with harmless(running, megabytes=500):
        answer = allowed.send(running.http, allowed.body())
    assert answer.status_code == allowed.status, answer.text


def test_more_is_refused_by_the_name_of_the_limit(running, too_much):
    with harmless(running, megabytes=80):
        answer = too_much.send(running.http, too_much.body())
    assert (answer.status_code, too_much.words in answer.json()["detail"]) == (
        too_much.status,
        True,
    )


def test_megabytes_of_nonsense_are_refused(running, nonsense):
    with harmless(running, megabytes=150):
        answer = nonsense.send(running.http, nonsense.body())
    assert answer.status_code in (400, 422)
    assert len(answer.json()["detail"]) < 1000


def test_refused_bodies_do_not_pile_up(running):
    case = heavy.NONSENSE["the most lists allowed to design"]  # 30 MB, once decoded
    body = case.body()
    with harmless(running, megabytes=100):
        for _ in range(10):
            assert case.send(running.http, body).status_code == 422


def test_an_answer_in_many_pieces_is_whole(running):
    groups = running.http.get(f"{heavy.FULL}/groups").json()
    assert sorted(int(group["name"]) for group in groups) == list(range(1024))
    done = running.http.post(f"{heavy.LARGE}/rounds", json={"users": ["ue-1"]}).json()
    record = RoundRecord(**running.http.get(f"{heavy.LARGE}/rounds/{done['id']}").json())
    assert sum(len(sweep.beams) for sweep in record.sweeps) == done["probes"]


def test_callers_who_do_not_read_their_answers_hold_little(running):
    paths = [f"{heavy.FULL}/groups", f"{heavy.FULL}/rounds/{heavy.PAGE}"] * 20
    with harmless(running, megabytes=600), ExitStack() as stack:
        peers = [stack.enter_context(raw.connect(running, raw.request("GET", p))) for p in paths]
        for peer in [*peers[::2], peers[1]]:
            assert peer.recv(12) == b"HTTP/1.1 200"
    assert running.http.get(f"{heavy.FULL}/rounds/1").is_success


@pytest.mark.parametrize(
    ("path", "body"),
    [(heavy.DESIGN, heavy.by_angle(16)), (heavy.CANDIDATES, heavy.candidates(256, 3))],
    ids=["from given data", "from memory"],
)
def test_designs_past_the_queue_are_refused(running, path, body):
    slow = raw.request("POST", path, json.loads(body))
    running.http.post(f"{heavy.SMALL}/rounds").raise_for_status()
    with harmless(running, megabytes=400), ExitStack() as stack:
        peers = [stack.enter_context(raw.connect(running, slow[:-1])) for _ in range(60)]
        for peer in peers:  # all but together, however slow this process is
            peer.sendall(slow[-1:])
        statuses = [peer.recv(12)[-3:] for peer in peers]
    assert set(statuses) == {b"200", b"429"}
    assert statuses.count(b"200") > 16


async def test_no_candidate_group_is_begun_once_a_calls_time_is_up(tmp_path, monkeypatch):
    monkeypatch.setattr("bscontrol.control.candidates._LONGEST_S", 0)
    async with rig(tmp_path) as lab:
        assert await lab.cell.design(CellDesignRequest(groups=[{"users": ["a"]}]))
        with pytest.raises(InvalidRequestError, match="the first 1 of 2 took"):
            await lab.cell.design(CellDesignRequest(groups=[{"users": ["a"]}] * 2))


def keyed_beam(key):
    return raw.request("PUT", f"{heavy.FIXED}/beam", {"slot": 0}, f"Idempotency-Key: {key}")


def send_keyed_beams(running, count):
    last = raw.request("GET", "/healthz", None, "Connection: close")
    for start in range(0, count, 100):
        requests = [*map(keyed_beam, range(count)[start : start + 100]), last]
        with raw.connect(running, b"".join(requests), window=2**16) as peer:
            assert raw.until_closed(peer).count(b"HTTP/1.1 200") == len(requests)


def test_a_key_is_taken_up_to_its_length(running):
    for length, status in [(MAX_KEY_LENGTH, 200), (MAX_KEY_LENGTH + 1, 422), (40_000, 422)]:
        with raw.connect(running, keyed_beam("k" * length)) as peer:
            assert raw.answer(peer)[0] == status


def test_the_latest_answers_and_events_are_kept_and_no_more(running, pytestconfig):
    """Each call here leaves one of each."""

    def first_event(after):
        with running.http.stream("GET", "/v1/events", headers={"Last-Event-ID": str(after)}) as got:
            return next(events_of(got))

    def is_kept(key):
        headers = {"Idempotency-Key": str(key)}
        answer = running.http.put(f"{heavy.FIXED}/beam", json={"slot": 0}, headers=headers)
        return "idempotent-replayed" in answer.headers

    first_event(0)  # none are kept until somebody has read
    calls = max(MAX_KEYS, MAX_KEPT) * (10 if pytestconfig.getoption("thorough") else 1) + 1
    before = vitals.megabytes(running)
    send_keyed_beams(running, calls)
    assert vitals.megabytes(running) < before + 40
    last, _ = first_event(0)
    assert first_event(last - MAX_KEPT) == (last - MAX_KEPT + 1, "beam")
    assert first_event(last - MAX_KEPT - 1) == (last, "missed")
    assert [is_kept(calls - MAX_KEYS), is_kept(calls - MAX_KEYS - 1)] == [True, False]


def test_a_cell_remembers_the_channels_of_its_latest_users(running, board, pytestconfig):
    def for_everyone_named(request):
        reports = type(board)._obey(board, request)[:1]
        return [report | {"user": user} for report in reports for user in named]

    def known(user):
        asked = running.http.post(f"{LAB}/design", json={"groups": [{"users": [user]}]})
        return asked.json()["groups"][0]["left_out"] == []

    count = MAX_CELL_USERS * (10 if pytestconfig.getoption("thorough") else 1) + 1
    names = map("passing {}".format, range(count))
    with harmless(running, megabytes=100), pytest.MonkeyPatch.context() as patch:
        patch.setattr(board, "_obey", for_everyone_named)
        while named := list(islice(names, MAX_GROUP_USERS)):
            done = running.http.post(f"{LAB}/rounds", json={"users": named, "method": "subarray"})
            assert done.json()["status"] == "ok"
    oldest = count - MAX_CELL_USERS
    assert [known(f"passing {oldest}"), known(f"passing {oldest - 1}")] == [True, False]


def test_event_streams_past_the_limit_are_refused(running):
    with ExitStack() as stack:
        for _ in range(MAX_READERS):
            peer = stack.enter_context(raw.connect(running, raw.request("GET", "/v1/events")))
            assert peer.recv(12) == b"HTTP/1.1 200"
        refused = running.http.get("/v1/events")
        assert (refused.status_code, str(MAX_READERS) in refused.text) == (429, True)
    eventually(lambda: vitals.metric(running, "event_readers") == 0)


@pytest.mark.usefixtures("many_descriptors")
def test_requests_past_the_limit_are_refused_but_for_the_health_routes(running):
    def admit_another():
        unfinished = raw.request("POST", heavy.REPORTS, [], "Expect: 100-continue")[:-2]
        assert stack.enter_context(raw.connect(running, unfinished)).recv(12) == b"HTTP/1.1 100"

    with ExitStack() as stack:
        for _ in range(MAX_REQUESTS):
            admit_another()
        assert running.http.get("/v1/cells").status_code == 503
        assert running.http.get("/healthz").is_success
        assert running.http.get("/readyz").is_success
    eventually(lambda: running.http.get("/v1/cells").is_success)


def test_uploads_past_their_share_of_memory_are_refused_and_small_calls_are_not(running):
    unfinished = raw.request("POST", heavy.REPORTS, "x" * (MAX_MESSAGE_BYTES - 2))[:-1]
    with harmless(running, megabytes=150), ExitStack() as stack:
        peers = [stack.enter_context(raw.connect(running, unfinished)) for _ in range(40)]
        answered, _, _ = select(peers, [], [], PATIENCE_S)  # each refusal makes room for another
        assert {raw.answer(peer)[0] for peer in answered} == {503}


@contextmanager
def reporter(board):
    with zmq.Context() as context, context.socket(zmq.PUSH) as feed:
        feed.sndhwm, feed.sndtimeo, feed.linger = 8, 1000 * PATIENCE_S, 0
        feed.connect(board.feed)
        yield feed


def dropped(running, cause):
    return running.http.get(LAB).json()["dropped_reports"].get(cause, 0)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (lambda: heavy.report(rssi_dbm=[-70] * MAX_PROBES).ljust(MAX_MESSAGE_BYTES), "stale"),
        (lambda: heavy.report(iq=[[1e-4, 1e-4]] * MAX_PROBES), "stale"),
        (lambda: heavy.report(rssi_dbm=[-70]).ljust(MAX_MESSAGE_BYTES + 1), "oversized"),
        (lambda: heavy.report(rssi_dbm=[-70] * (MAX_PROBES + 1)), "malformed"),
        (heavy.SHAPES["integers"], "oversized"),
        (heavy.SHAPES["empty lists"], "oversized"),
        (heavy.SHAPES["fields"], "oversized"),
        (heavy.SHAPES["one string"], "malformed"),
        (heavy.SHAPES["one number"], "malformed"),
    ],
)
def test_the_feed_takes_messages_up_to_the_limit_and_drops_the_rest(running, board, message, cause):
    before = dropped(running, cause)
    with harmless(running, megabytes=150), reporter(board) as feed:
        for _ in range(3):
            feed.send(message())
        eventually(lambda: dropped(running, cause) == before + 3)


def test_a_message_far_past_the_limit_is_never_taken_in(running, board):
    with (
        harmless(running, megabytes=40),
        reporter(board) as feed,
        feed.get_monitor_socket() as news,
    ):
        feed.send(bytes(16 * MAX_MESSAGE_BYTES))
        news.rcvtimeo = 1000 * PATIENCE_S
        while recv_monitor_message(news)["event"] != zmq.EVENT_DISCONNECTED:
            pass
    assert running.http.post(f"{LAB}/rounds", json=NAMED).json()["status"] == "ok"


@pytest.mark.parametrize(("asked", "status"), [(NAMED, 200), ({}, 422)])
def test_a_flood_of_unknown_users_in_mid_sweep_is_forgotten(running, board, asked, status):
    def after_a_flood(request):
        reports = type(board)._obey(board, request)
        if not reports or floods:
            return reports
        floods.append(request["sweep"])
        flood = {"sweep": request["sweep"], "rssi_dbm": [-70]}
        return [flood | {"user": f"x{number}"} for number in range(5 * MAX_CELL_USERS)] + reports

    floods = []
    with harmless(running, megabytes=40), pytest.MonkeyPatch.context() as patch:
        patch.setattr(board, "_obey", after_a_flood)
        answer = running.http.post(f"{LAB}/rounds", json=asked)
    assert (answer.status_code, len(floods)) == (status, 1), answer.text
    assert len(running.http.get(f"{LAB}/users").json()) <= MAX_CELL_USERS
    assert running.http.post(f"{LAB}/rounds", json=NAMED).json()["status"] == "ok"
