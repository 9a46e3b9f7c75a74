"""A long run over ZeroMQ, with concurrent clients, event readers and an unruly board.

The board has slots in every other stretch. At the end, a second service takes it over.
"""

import json
import random
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import islice

import httpx
import numpy as np
import pytest

from bscontrol.store.store import FILE_NAME
from tests.faulty_board import ANGLES_DEG, ARRAY
from tests.processes import eventually, free_endpoint, service, zmq_cell
from tests.stress import raw, vitals
from tests.stress.unruly_board import COMMAND_FAULTS, REPORT_FAULTS, TIMEOUT_MS, UnrulyBoard

pytestmark = [pytest.mark.long, vitals.needs_linux]

LAB = "/v1/cells/lab"
USERS = list(ANGLES_DEG)
CLIENTS, STRETCHES, WARM_UP = 4, 10, 3
KEEP_ROUNDS, KEEP_MEGABYTES = 300, 1
HANG_S = 60
SLOTS = 128
EXPECTED = {200, 204, 404, 409, 412, 429, 502, 503, 504}
TALLY = "users/tally"  # its noise counts the changes that all clients have made to it
TALLY_STEP = 2**-12


def some_call(chance):
    method = chance.choices(["auto", "subarray", "multipath", "blind"], [12, 5, 2, 1])[0]
    group, user = f"groups/{chance.randrange(8)}", f"users/{chance.choice(USERS)}"
    codes = [chance.randrange(ARRAY.levels) for _ in range(ARRAY.elements)]
    how = {
        "reuse": chance.random() < 0.5,
        "deadline_ms": chance.choices([None, 5, 1000], [18, 1, 1])[0],
        "apply": chance.random() < 0.9,
    }
    split = {"users": [*USERS, "absent"], "target_snr_db": chance.randint(25, 40)}
    calls = [
        (600, "POST", "rounds", {"users": USERS, "method": method} | how),
        (300, "POST", "rounds", {"group": group[-1]} | how),
        (5, "POST", "rounds", {}),
        (40, "POST", f"{group}/activate", None),
        (15, "PUT", "beam", {"codes": codes}),
        (
            15,
            "PUT",
            group,
            {"users": USERS[: chance.randint(1, 2)], "track": chance.random() < 0.5},
        ),
        (2, "DELETE", group, None),
        (10, "PUT", f"{group}/{user}", None),
        (10, "DELETE", f"{group}/{user}", None),
        (10, "POST", "design", {"groups": [{"users": USERS}, split]}),
        (3, "DELETE", "memory", None),
        (30, "PUT", TALLY, None),
        (5, "GET", "groups", None),
        (5, "PUT", user, {"offset_db": chance.randint(-3, 3)}),
        (5, "GET", "rounds?limit=20", None),
        (5, "GET", "users", None),
    ]
    return chance.choices(calls, [call[0] for call in calls])[0][1:]


class Scheduler:
    """On a bare socket, since httpx would work harder than the service."""

    def __init__(self, running, seed):
        self.statuses, self.ids, self.done = Counter(), [], Counter()
        self._running, self._chance = running, random.Random(seed)

    def run(self, rounds):
        """Until it has had that many."""
        with raw.connect(self._running, window=2**16) as self._peer:
            self._peer.settimeout(HANG_S)
            served_at = time.monotonic()
            while len(self.ids) < rounds:
                assert time.monotonic() < served_at + HANG_S, self.statuses
                if time.monotonic() % 1 < 0.05:  # all rest together, which gives tracking its turn
                    time.sleep(0.05)
                method, path, body = some_call(self._chance)
                status, document = self._call(method, path, body)
                if (method, path, status) == ("POST", "rounds", 200):
                    self.ids.append(document["id"])
                    self.done["rounds with reuse"] += body.get("reuse", False)
                    served_at = time.monotonic()
                elif status == 503:
                    time.sleep(0.02)
        return self

    def _call(self, method, path, body):
        if path == TALLY:
            _, tally = self._send(raw.request("GET", f"{LAB}/{TALLY}"))
            body, tag = {"noise_dbm": tally["noise_dbm"] - TALLY_STEP}, f"If-Match: {tally['etag']}"
            answer = self._send(raw.request("PUT", f"{LAB}/{TALLY}", body, tag))
            self.done["changes on a tag"] += answer[0] == 200
            return answer
        keyed = path.endswith(("rounds", "activate", "beam")) and self._chance.random() < 0.2
        key = [f"Idempotency-Key: {self._chance.getrandbits(64)}"] if keyed else []
        request = raw.request(method, f"{LAB}/{path}", body, *key)
        if self._chance.random() < (0.03 if keyed else 0.003):  # it goes away, and tries again
            raw.connect(self._running, request).close()
        answer = self._send(request)
        if keyed and answer[0] < 429 and self._chance.random() < 0.3:
            assert self._send(request) == answer, "a retry did not get the first call's answer"
            self.done["retries"] += 1
        return answer

    def _send(self, request):
        self._peer.sendall(request)
        status, document = raw.answer(self._peer)
        too_short = status == 422 and "deadline_ms" in document["detail"]
        assert status in EXPECTED or too_short, document
        self.statuses[status] += 1
        return status, document


def resumed_events(running, stay):
    """Each event's text, for a reader who hangs up after every `stay`, and comes back."""
    last = None
    while True:
        headers = {"Last-Event-ID": str(last)} if last else {}
        cut_off = suppress(httpx.RemoteProtocolError)
        with cut_off, running.http.stream("GET", "/v1/events", headers=headers) as stream:
            lines = (line for line in stream.iter_lines() if line.startswith(("data:", "id:")))
            for data, its_id in islice(zip(lines, lines, strict=False), stay):
                previous, last = last, int(its_id[4:])
                assert previous in (None, last - 1) or '"type":"missed"' in data, "a silent gap"
                yield data[6:]


def follow_events(running, done, pause_s, stay):
    """The ids of the rounds heard of, until the stretch's last beam."""
    ids = []
    with closing(resumed_events(running, stay)) as events:
        for event in events:
            if event.startswith('{"type":"round"'):
                ids.append(json.loads(event)["data"]["id"])
                done.wait(pause_s)
            last_beam = '"source":"manual"' in event and '"codes":[1,1,1,1,1' in event
            if done.is_set() and (last_beam or event.startswith('{"type":"missed"')):
                break
    return ids


def stretch(running, board, seed, rounds):
    done = threading.Event()
    stalled = raw.connect(running, raw.request("GET", "/v1/events"))
    with stalled, ThreadPoolExecutor(CLIENTS + 2) as pool:
        quick = pool.submit(follow_events, running, done, 0, max(rounds // 20, 30))
        slow = pool.submit(follow_events, running, done, 0.05, None)
        eventually(lambda: vitals.metric(running, "event_readers") == 3, HANG_S)
        board.slots_wanted, board.calm = SLOTS * (seed % 2), False
        try:
            share = -(-rounds // CLIENTS)
            clients = [Scheduler(running, (seed << 8) + n) for n in range(CLIENTS)]
            list(pool.map(lambda client: client.run(share), clients))
        finally:
            board.calm = True
            done.set()
            eventually(lambda: holds_its_beam(running, board), HANG_S)
            last = {"codes": [1] * ARRAY.elements}
            eventually(lambda: running.http.put(f"{LAB}/beam", json=last).is_success, HANG_S)
    ids = [round_id for client in clients for round_id in client.ids]
    assert len(set(ids)) == len(ids)
    assert set(ids) <= set(quick.result()), "a reader who keeps up has missed a round"
    assert slow.result() == sorted(slow.result())
    return clients


def be_replaced(running, board, folder):
    folder.mkdir()
    theirs = {"codes": [2] * ARRAY.elements}
    config = zmq_cell(board.command, free_endpoint(), fence=True)
    with service(folder, config, ready=False) as successor:
        eventually(lambda: successor.http.put(f"{LAB}/beam", json=theirs).is_success, HANG_S)
        eventually(lambda: "fenced" in running.http.post(f"{LAB}/rounds").text, HANG_S)
        assert running.http.put(f"{LAB}/beam", json={"codes": [3] * 16}).status_code == 503
        assert running.stop() == 0
        eventually(lambda: holds_its_beam(successor, board), HANG_S)


def holds_its_beam(running, board):
    return board.holding == running.http.get(f"{LAB}/beam").json().get("codes")


def holdings(running):
    tasks = vitals.metric(running, "tasks")
    return np.array([tasks, vitals.threads(running), vitals.descriptors(running)])


@pytest.mark.timeout(0)  # each wait has its own limit
def test_a_soak_leaks_nothing_and_never_hangs(tmp_path, pytestconfig):
    rounds = pytestconfig.getoption("rounds")
    statuses, done, memory, began = Counter(), Counter(), [], time.monotonic()
    with UnrulyBoard() as board:
        config = f"keep_rounds = {KEEP_ROUNDS}\nkeep_megabytes = {KEEP_MEGABYTES}\n"
        config += zmq_cell(
            board.command, board.feed, command_timeout_ms=TIMEOUT_MS, report_timeout_ms=30,
            track_interval_ms=5, queue_length=CLIENTS - 1, fence=True,
        )  # fmt: skip
        with service(tmp_path, config) as running:
            for group in range(8):
                running.http.put(f"{LAB}/groups/{group}", json={"users": USERS, "track": True})
            running.http.put(f"{LAB}/{TALLY}", json={"noise_dbm": 0})
            eventually(lambda: running.http.post(f"{LAB}/rounds", json={"users": USERS}).is_success)
            running.http.post(f"{LAB}/design", json={"groups": [{"users": USERS}]})
            eventually(lambda: vitals.metric(running, "tracking_updates_total"))  # on its thread
            at_rest = np.max([holdings(running) for _ in range(3)], axis=0)
            at_rest[2] += 2  # our own client keeps a connection for each of the two readers
            for seed in range(STRETCHES):
                for client in stretch(running, board, seed, rounds // STRETCHES):
                    statuses, done = statuses + client.statuses, done + client.done
                eventually(lambda: (holdings(running) <= at_rest).all(), HANG_S)
                memory.append(vitals.megabytes(running))
                sizes = {path.name: path.stat().st_size for path in (tmp_path / "data").iterdir()}
                assert sizes[FILE_NAME] < 2 * KEEP_MEGABYTES * 2**20
                assert sum(sizes.values()) < (2 * KEEP_MEGABYTES + 16) * 2**20
            assert vitals.metric(running, "rounds_unrecorded") == 0
            tracked = vitals.metric(running, "tracking_updates_total")
            tally = running.http.get(f"{LAB}/{TALLY}").json()["noise_dbm"]
            assert tally == -TALLY_STEP * done["changes on a tag"], "a writer's change was lost"
            assert board.offences == []
            be_replaced(running, board, tmp_path / "successor")

    print(f"\n{rounds} rounds in {time.monotonic() - began:.0f} s, {tracked:.0f} tracking updates")
    print(f"answers {dict(statuses)}\namong them {dict(done)}")
    print(f"faults {dict(board.faults)}\nfiles {sizes}")
    print(f"resident MiB {np.round(memory, 1)}\ntasks, threads, descriptors {at_rest}")
    assert board.faults.keys() == COMMAND_FAULTS.keys() | REPORT_FAULTS.keys()
    assert done.keys() == {"rounds with reuse", "retries", "changes on a tag"}
    assert vitals.errors_logged(running) == []
    assert max(memory[WARM_UP:]) < max(memory[:WARM_UP]) + 10
    with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as file:
        kept, size = file.execute(
            "SELECT count(*), sum(end_byte - start_byte) FROM rounds"
        ).fetchone()
    assert 0 < kept <= KEEP_ROUNDS
    assert size <= KEEP_MEGABYTES * 2**20
