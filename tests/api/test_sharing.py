"""Calls that are retried, and callers who share a cell."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from itertools import islice
from urllib.parse import quote

import pytest
from fastapi import Response

from bscontrol.api import retries
from tests.faulty_board import faulty_board
from tests.processes import PATIENCE_S, eventually, service, zmq_cell
from tests.stress.vitals import errors_logged, metric

CELL = "/v1/cells/default"
BOTH = {"users": ["ue-1", "ue-2"]}
KNOWN = {"id": "ue-1", "angle_deg": 25}


def key(text):
    return {"Idempotency-Key": text}


def events_of(stream):
    """Each as (id, type)."""
    fields = {}
    for line in stream.iter_lines():
        name, _, value = line.partition(": ")
        fields[name] = value
        if not line and "data" in fields:
            yield int(fields["id"]), json.loads(fields.pop("data"))["type"]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A service that would wait a minute for a report, and its board."""
    with faulty_board() as board:
        patient = {"report_timeout_ms": 60_000, "command_timeout_ms": 60_000}
        config = zmq_cell(board.command, board.feed, **patient)
        with service(tmp_path_factory.mktemp("lab"), config) as running:
            yield running, board


def sent(running, path, body, headers=None):
    """A POST whose answer has not been read."""
    caller = HTTPConnection(running.url.removeprefix("http://"), timeout=PATIENCE_S)
    headers = {"Content-Type": "application/json"} | (headers or {})
    caller.request("POST", f"/v1/cells/lab/{path}", json.dumps(body), headers)
    return closing(caller)


@contextmanager
def held_up(board):
    """The board stops in the middle of its next reports. Yields a wait for that."""
    stopped, going = threading.Event(), threading.Event()
    board.pause = lambda: (stopped.set(), going.wait(PATIENCE_S))
    try:
        yield lambda: eventually(stopped.is_set)
    finally:
        going.set()


@pytest.mark.parametrize(
    ("verb", "path", "body"),
    [
        ("POST", "rounds", {"users": ["ue-1"], "apply": False}),
        ("POST", "rounds", {"users": ["absent"]}),
        ("POST", "groups/keyed/activate", None),
        ("PUT", "beam", {"codes": [1] * 64}),
        ("POST", "diagnosis", {}),
    ],
)
def test_a_retry_gets_the_first_answer_and_leaves_the_array_alone(http, verb, path, body):
    http.put(f"{CELL}/groups/keyed", json={"users": ["ue-2"]})
    http.post(f"{CELL}/rounds", json={"group": "keyed"})
    url, headers = f"{CELL}/{path}", key(f"{path} {body}"[:60].strip())
    first = http.request(verb, url, json=body, headers=headers)
    beam = http.put(f"{CELL}/beam", json={"codes": [2] * 64}).json()
    respelt = None if body is None else dict(reversed(body.items()))
    again = http.request(verb, url, json=respelt, headers=headers)
    assert (again.status_code, again.content) == (first.status_code, first.content)
    assert again.headers["content-type"] == first.headers["content-type"]
    assert ["idempotent-replayed" in answer.headers for answer in (first, again)] == [False, True]
    assert http.get(f"{CELL}/beam").json() == beam


def test_a_key_serves_one_request_only(http):
    http.post(f"{CELL}/rounds", json={}, headers=key("once")).raise_for_status()
    for path, body in (("rounds", {"apply": False}), ("diagnosis", {})):
        refused = http.post(f"{CELL}/{path}", json=body, headers=key("once"))
        assert (refused.status_code, "another request" in refused.text) == (422, True)
    assert http.post(f"{CELL}/rounds", headers=key("k" * 256)).status_code == 422


@pytest.mark.parametrize(("path", "body"), [("rounds", BOTH), ("calibration", {"users": [KNOWN]})])
def test_retries_join_a_call_that_is_still_running(lab, path, body):
    running, board = lab
    before = metric(running, "probes_total")
    with ExitStack() as retrying:
        with held_up(board) as stopped:
            with sent(running, path, body, key(path)):
                stopped()
            callers = [retrying.enter_context(sent(running, path, body, key(path))) for _ in "12"]
            running.http.get("/healthz")
        first, second = (json.load(caller.getresponse()) for caller in callers)
    assert first == second
    assert metric(running, "probes_total") == before + first["probes"]
    running.http.delete("/v1/cells/lab/calibration")


@pytest.mark.parametrize(
    ("path", "body"), [("diagnosis", {}), ("calibration", {"users": [KNOWN | {"id": "absent"}]})]
)
def test_a_caller_who_hangs_up_frees_the_array(lab, path, body):
    running, board = lab
    with held_up(board) as stopped, sent(running, path, body):
        stopped()
    assert running.http.post("/v1/cells/lab/rounds", json=BOTH).json()["status"] == "ok"
    assert errors_logged(running) == []


async def test_answers_are_kept_within_bounds_and_a_passing_failure_is_not(monkeypatch):
    answers, runs = retries.Answers(), []

    async def runs_anew(name, status=200, size=0):
        async def run():
            runs.append(name)
            return Response(bytes(size), status)

        before = len(runs)
        await answers.once(name, b"", run)
        return len(runs) > before

    assert [await runs_anew("busy", status) for status in (503, 429, 200, 200)] == [1, 1, 1, 0]
    for number in range(retries.MAX_KEYS):
        await runs_anew(str(number))
    assert [await runs_anew(name) for name in ("1", "busy")] == [False, True]
    await runs_anew("large", size=retries.KEPT_BYTES)
    assert await runs_anew("1")
    monkeypatch.setattr(retries, "KEPT_S", 0)
    assert [await runs_anew("old"), await runs_anew("old")] == [True, True]


@pytest.mark.parametrize(
    ("path", "one", "other"),
    [
        ("groups/shared", {"users": ["ue-1"]}, {"users": ["ue-2"]}),
        ("users/shared", {"offset_db": 1}, {"offset_db": 2}),
    ],
)
def test_a_change_on_a_stale_tag_is_refused(http, path, one, other):
    url = f"{CELL}/{path}"
    assert http.put(url, json=one, headers={"If-Match": "*"}).status_code == 412
    old = http.put(url, json=one, headers={"If-None-Match": "*"}).headers["etag"]
    assert http.put(url, json=other, headers={"If-None-Match": "*"}).status_code == 412
    http.post(f"{CELL}/rounds", json={"group": "shared"})
    assert http.get(url).headers["etag"] == http.get(url).json()["etag"] == old

    new = http.put(url, json=other, headers={"If-Match": f'"x", {old}'}).headers["etag"]
    for verb in ("PUT", "DELETE"):
        assert http.request(verb, url, json=one, headers={"If-Match": old}).status_code == 412
    assert other.items() <= http.get(url).json().items()
    assert http.delete(url, headers={"If-Match": new}).status_code == 204


def test_writers_at_once_lose_no_member(http):
    url = f"{CELL}/groups/crowd"
    tag = {"If-Match": http.put(url, json={"users": ["first"]}).headers["etag"]}
    names = [f"u{number}" for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        puts = pool.map(lambda name: http.put(url, json={"users": [name]}, headers=tag), names)
        assert sorted(answer.status_code for answer in puts) == [200] + [412] * 7
        assert all(pool.map(lambda name: http.put(f"{url}/users/{name}").is_success, names))
    assert sorted(http.get(url).json()["users"]) == names


@pytest.mark.parametrize("name", ["plain", "users", "a/users/b", "ü %2F\n"])
def test_members_join_at_the_end_and_leave(http, name):
    group = f"{CELL}/groups/{quote(name, safe='')}"
    member = f"{group}/users/{quote(name, safe='')}"
    assert http.put(member).status_code == 404
    old = http.put(group, json={"users": ["ue-1"], "method": "subarray"}).headers["etag"]
    http.put(member)
    http.put(f"{group}/users/ue-2")
    joined = http.put(member).json()
    assert (joined["users"], joined["method"]) == (["ue-1", name, "ue-2"], "subarray")
    assert http.delete(member, headers={"If-Match": old}).status_code == 412
    assert http.delete(member).json()["users"] == ["ue-1", "ue-2"]
    leaving = (member, f"{group}/users/ue-2", f"{group}/users/ue-1")
    assert [http.delete(url).status_code for url in leaving] == [404, 200, 409]
    assert http.delete(group).status_code == 204


def test_a_full_group_takes_nobody(http):
    http.put(f"{CELL}/groups/full", json={"users": list(range(256))})
    assert http.put(f"{CELL}/groups/full/users/more").status_code == 409
    assert http.put(f"{CELL}/groups/full/users/{'x' * 129}").status_code == 422


def test_rounds_are_listed_by_group(http):
    ids = {name: [] for name in ("g", "g2", 'g",', "ü\0%")}
    for name in [*ids] * 2:
        http.put(f"{CELL}/groups/{quote(name)}", json={"users": ["ue-1"]})
        ids[name].insert(0, http.post(f"{CELL}/rounds", json={"group": name}).json()["id"])
    for name, (newer, older) in ids.items():
        query = {"group": name, "limit": 1}
        first = http.get(f"{CELL}/rounds", params=query).json()
        last = http.get(f"{CELL}/rounds", params=query | {"before": first["next_before"]}).json()
        assert [done["id"] for done in first["rounds"] + last["rounds"]] == [newer, older]
        assert last["next_before"] is None


def test_a_reader_resumes_or_is_told_that_it_missed_some(http):
    with http.stream("GET", "/v1/events") as stream:
        http.put(f"{CELL}/beam", json={"codes": [3] * 64})
        seen, _ = next(events_of(stream))
    http.post(f"{CELL}/rounds", json={"users": ["ue-1"]})
    with http.stream("GET", "/v1/events", headers={"Last-Event-ID": str(seen)}) as stream:
        assert list(islice(events_of(stream), 2)) == [(seen + 1, "beam"), (seen + 2, "round")]
    for unknown in ("7", str(seen + 3), "nonsense"):
        with http.stream("GET", "/v1/events", headers={"Last-Event-ID": unknown}) as stream:
            assert next(events_of(stream)) == (seen + 2, "missed")


@pytest.mark.parametrize("path", ["/", "/healthz", f"{CELL}/groups/absent", "/console/main.js"])
def test_head_is_get_without_the_body(http, path):
    got, head = http.get(path), http.head(path)
    assert (head.status_code, head.content) == (got.status_code, b"")
    assert head.headers["content-length"] == got.headers["content-length"]


def test_head_of_the_event_stream_ends(http):
    assert http.head("/v1/events").headers["content-type"].startswith("text/event-stream")
    assert http.get("/healthz", timeout=30).is_success  # on the same connection


@pytest.mark.parametrize(
    ("path", "verbs"),
    [
        (f"{CELL}/rounds", "GET, HEAD, POST"),
        (f"{CELL}/calibration", "GET, HEAD, POST, DELETE"),
        (f"{CELL}/groups/g", "GET, HEAD, PUT, DELETE"),
        ("/v1/design", "POST"),
        ("/console/main.js", "GET, HEAD"),
    ],
)
def test_allow_lists_every_verb(http, path, verbs):
    refused = http.patch(path)
    assert (refused.status_code, refused.headers["allow"]) == (405, verbs)
