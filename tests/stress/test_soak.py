"""A long run over ZeroMQ, with concurrent clients, event readers and an unruly board."""

import json
import random
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import numpy as np
import pytest

from bscontrol.store.store import FILE_NAME
from tests.faulty_board import ANGLES_DEG, ARRAY
from tests.processes import eventually, service, zmq_cell
from tests.stress import raw, vitals
from tests.stress.unruly_board import COMMAND_FAULTS, REPORT_FAULTS, TIMEOUT_MS, UnrulyBoard

pytestmark = vitals.needs_linux

LAB = "/v1/cells/lab"
USERS = list(ANGLES_DEG)
CLIENTS, STRETCHES, WARM_UP = 4, 10, 3
KEEP_ROUNDS, KEEP_MEGABYTES = 300, 1
HANG_S = 60
EXPECTED = {200, 204, 404, 409, 429, 502, 503, 504}


def some_call(chance):
    method = chance.choices(["auto", "subarray", "multipath", "blind"], [12, 5, 2, 1])[0]
    group, user = f"groups/{chance.randrange(8)}", f"users/{chance.choice(USERS)}"
    codes = [chance.randrange(ARRAY.levels) for _ in range(ARRAY.elements)]
    calls = [
        (600, "POST", "rounds", {"users": USERS, "method": method, "apply": chance.random() < 0.9}),
        (300, "POST", "rounds", {"group": group[-1]}),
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
        (5, "PUT", user, {"offset_db": chance.randint(-3, 3)}),
        (5, "GET", "rounds?limit=20", None),
        (5, "GET", "users", None),
    ]
    return chance.choices(calls, [call[0] for call in calls])[0][1:]


def schedule(running, seed, rounds):
    """Until this client has had that many rounds. Returns the statuses, and the rounds' ids."""
    chance, statuses, ids = random.Random(seed), Counter(), []
    with raw.connect(running, window=2**16) as peer:  # httpx would work harder than the service
        peer.settimeout(HANG_S)
        served_at = time.monotonic()
        while len(ids) < rounds:
            assert time.monotonic() < served_at + HANG_S, statuses
            if time.monotonic() % 1 < 0.05:  # all rest together, which gives tracking its turn
                time.sleep(0.05)
            method, path, body = some_call(chance)
            request = raw.request(method, f"{LAB}/{path}", body)
            if chance.random() < 0.003:  # a caller who goes away
                raw.connect(running, request).close()
                continue
            peer.sendall(request)
            status, document = raw.answer(peer)
            assert status in EXPECTED, document
            statuses[status] += 1
            if (method, path, status) == ("POST", "rounds", 200):
                ids.append(document["id"])
                served_at = time.monotonic()
            elif status == 503:
                time.sleep(0.02)
    return statuses, ids


def follow_events(running, done, pause_s):
    """The ids of the rounds heard of, until the stretch's last beam or until we are cut off."""
    ids = []
    cut_off = suppress(httpx.RemoteProtocolError)
    with cut_off, running.http.stream("GET", "/v1/events") as stream:
        for line in stream.iter_lines():
            if line.startswith('data: {"type":"round"'):
                ids.append(json.loads(line[6:])["data"]["id"])
                done.wait(pause_s)
            if done.is_set() and '"source":"manual"' in line and '"codes":[1,1,1,1,1' in line:
                break
    return ids


def stretch(running, board, seed, rounds):
    done = threading.Event()
    stalled = raw.connect(running, raw.request("GET", "/v1/events"))
    with stalled, ThreadPoolExecutor(CLIENTS + 2) as pool:
        quick, slow = (pool.submit(follow_events, running, done, pause) for pause in (0, 0.05))
        eventually(lambda: vitals.metric(running, "event_readers") == 3, HANG_S)
        board.calm = False
        try:
            share = -(-rounds // CLIENTS)
            clients = [
                pool.submit(schedule, running, (seed << 8) + n, share) for n in range(CLIENTS)
            ]
            results = [client.result() for client in clients]
        finally:
            board.calm = True
            done.set()
            eventually(lambda: holds_its_beam(running, board), HANG_S)
            last = {"codes": [1] * ARRAY.elements}
            eventually(lambda: running.http.put(f"{LAB}/beam", json=last).is_success, HANG_S)
    ids = [round_id for _, some in results for round_id in some]
    assert len(set(ids)) == len(ids)
    assert set(ids) <= set(quick.result()), "a reader who keeps up has missed a round"
    assert slow.result() == sorted(slow.result())
    return sum((statuses for statuses, _ in results), Counter())


def holds_its_beam(running, board):
    return board.holding == running.http.get(f"{LAB}/beam").json().get("codes")


def holdings(running):
    tasks = vitals.metric(running, "tasks")
    return np.array([tasks, vitals.threads(running), vitals.descriptors(running)])


@pytest.mark.timeout(0)  # each wait has its own limit
def test_a_soak_leaks_nothing_and_never_hangs(tmp_path, pytestconfig):
    rounds = pytestconfig.getoption("rounds")
    statuses, memory, began = Counter(), [], time.monotonic()
    with UnrulyBoard() as board:
        config = f"keep_rounds = {KEEP_ROUNDS}\nkeep_megabytes = {KEEP_MEGABYTES}\n"
        config += zmq_cell(
            board.command, board.feed, command_timeout_ms=TIMEOUT_MS, report_timeout_ms=30,
            track_interval_ms=5, queue_length=CLIENTS - 1,
        )  # fmt: skip
        with service(tmp_path, config) as running:
            for group in range(8):
                running.http.put(f"{LAB}/groups/{group}", json={"users": USERS, "track": True})
            eventually(lambda: running.http.post(f"{LAB}/rounds", json={"users": USERS}).is_success)
            at_rest = np.max([holdings(running) for _ in range(3)], axis=0)
            at_rest[2] += 2  # our own client keeps a connection for each of the two readers
            for seed in range(STRETCHES):
                statuses += stretch(running, board, seed, rounds // STRETCHES)
                eventually(lambda: (holdings(running) <= at_rest).all(), HANG_S)
                memory.append(vitals.megabytes(running))
                sizes = {path.name: path.stat().st_size for path in (tmp_path / "data").iterdir()}
                assert sizes[FILE_NAME] < 2 * KEEP_MEGABYTES * 2**20
                assert sum(sizes.values()) < (2 * KEEP_MEGABYTES + 16) * 2**20
            assert vitals.metric(running, "rounds_unrecorded") == 0
            tracked = vitals.metric(running, "tracking_updates_total")
            assert running.stop() == 0

    print(f"\n{rounds} rounds in {time.monotonic() - began:.0f} s, {tracked:.0f} tracking updates")
    print(f"answers {dict(statuses)}\nfaults {dict(board.faults)}\nfiles {sizes}")
    print(f"resident MiB {np.round(memory, 1)}\ntasks, threads, descriptors {at_rest}")
    assert board.faults.keys() == COMMAND_FAULTS.keys() | REPORT_FAULTS.keys()
    assert vitals.errors_logged(running) == []
    assert max(memory[WARM_UP:]) < max(memory[:WARM_UP]) + 10
    with closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as file:
        kept, size = file.execute(
            "SELECT count(*), sum(end_byte - start_byte) FROM rounds"
        ).fetchone()
    assert 0 < kept <= KEEP_ROUNDS
    assert size <= KEEP_MEGABYTES * 2**20
