"""SIGKILL at random moments under writes."""

import itertools
import random
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import pytest

from bscontrol.store.store import FILE_NAME
from tests.processes import PATIENCE_S, Process, service

pytestmark = pytest.mark.long

CELL = "/v1/cells/default"
NAMES = range(12)


class Writer:
    """Changes documents of its own, and knows what each may be after a kill."""

    def __init__(self, kind, field, value):
        self.kind, self.field, self.value = kind, field, value
        self.acknowledged = 0
        self._possible = {name: [None] for name in NAMES}
        self._serial = itertools.count(1)
        self._chance = random.Random(kind)

    def write_until_killed(self, url, begun):
        with httpx.Client(base_url=url, trust_env=False, timeout=PATIENCE_S) as http:
            while True:
                name = self._chance.choice(NAMES)
                deleting = self._possible[name] != [None] and self._chance.random() < 0.3
                value = None if deleting else self.value(next(self._serial))
                self._possible[name].append(value)
                method, body = ("DELETE", None) if deleting else ("PUT", {self.field: value})
                try:
                    http.request(method, self._path(name), json=body).raise_for_status()
                except httpx.TransportError:
                    return
                self._possible[name] = [value]
                self.acknowledged += 1
                begun.set()

    def check(self, http):
        for name, possible in self._possible.items():
            found = http.get(self._path(name)).json().get(self.field)
            assert found in possible, f"{self._path(name)} has lost a change"
            self._possible[name] = [found]

    def _path(self, name):
        return f"{CELL}/{self.kind}/{name}"


def train_until_killed(url):
    with httpx.Client(base_url=url, trust_env=False) as http, suppress(httpx.TransportError):
        while True:
            http.post(f"{CELL}/rounds").raise_for_status()


def check_a_copy(folder):
    """Of the files as the kill left them, so that their recovery is still the service's job."""
    copy = shutil.copytree(folder / "data", folder / "copy", dirs_exist_ok=True)
    with closing(sqlite3.connect(copy / FILE_NAME)) as file:
        assert file.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    shutil.rmtree(copy)


@pytest.mark.timeout(0)  # each wait has its own limit
def test_no_acknowledged_change_is_lost_and_the_file_always_opens(tmp_path, pytestconfig):
    kills, chance = pytestconfig.getoption("kills"), random.Random(0)
    writers = [
        Writer(
            "groups", "users", lambda serial: [f"{serial}-{n}" for n in range(serial % 200 + 1)]
        ),
        Writer("users", "noise_dbm", lambda serial: -serial / 4096),
    ]
    for life in range(kills + 1):
        # Rounds need the kernels, which take longer to load than all the rest.
        with_rounds = life % 2 == 0 and life < kills
        with service(tmp_path, "keep_rounds = 50", ready=with_rounds) as running:
            assert running.http.get("/healthz").json()["storage_problem"] is None
            for writer in writers:
                writer.check(running.http)
            if life == kills:
                break
            with ThreadPoolExecutor(3) as pool:
                begun = threading.Event()
                work = [
                    pool.submit(each.write_until_killed, running.url, begun) for each in writers
                ]
                if with_rounds:
                    work.append(pool.submit(train_until_killed, running.url))
                begun.wait(PATIENCE_S)
                time.sleep(chance.uniform(0, 0.6))
                running.kill()
            for part in work:
                part.result()
        check_a_copy(tmp_path)
        if life % 5 == 1:  # and once more, about when the next start recovers the log
            with Process("serve", "--port", 0, "--data-dir", tmp_path / "data") as starting:
                index = tmp_path / "data" / f"{FILE_NAME}-shm"  # which recovery rewrites
                untouched = index.stat().st_mtime_ns
                while index.stat().st_mtime_ns == untouched and starting.popen.poll() is None:
                    time.sleep(0.001)
                time.sleep(chance.uniform(0, 0.01))
                starting.kill()
    assert all(writer.acknowledged for writer in writers)
    print(f"\n{kills} kills, {sum(each.acknowledged for each in writers)} acknowledged changes")
