"""A disk that really fills up, and a file that is harmed while the service runs."""

import random
import shutil
import sqlite3
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest

from bscontrol.store.store import FILE_NAME
from tests.processes import BSCONTROL, Process, eventually, service
from tests.stress import vitals

CELL = "/v1/cells/default"
NAMED = {"users": ["ue-1", "ue-2"]}


class SmallDisk:
    """A tmpfs that only the processes started through `enter` can see."""

    def __init__(self, holder, folder):
        pid = holder.popen.pid
        self.enter = ["nsenter", "--user", "--mount", "--preserve-credentials", f"--target={pid}"]
        self.path = Path(f"/proc/{pid}/root{folder}")

    def fill(self):
        with suppress(OSError), (self.path / "filler").open("ab", buffering=0) as filler:
            while True:
                filler.write(bytes(4096))

    def free(self):
        (self.path / "filler").unlink()


@pytest.fixture
def disk(tmp_path):
    """Mounted on the data folder."""
    (tmp_path / "data").mkdir()
    mount = 'mount -t tmpfs -o size=8m tmpfs "$0"'
    unshare = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    if not shutil.which("unshare") or subprocess.run([*unshare, mount, tmp_path]).returncode:
        pytest.skip("cannot mount a tmpfs in a namespace of our own")
    script = f"{mount}; echo mounted; exec sleep 3600"
    with Process(script, tmp_path / "data", program=unshare) as holder:
        holder.expect("mounted")
        yield SmallDisk(holder, tmp_path / "data")


def on(disk, folder, **options):
    return service(folder, program=[*disk.enter, *BSCONTROL], **options)


def groups(http):
    return [group["name"] for group in http.get(f"{CELL}/groups").json()]


def problem(http):
    return http.get("/healthz").json()["storage_problem"]


@pytest.mark.long
def test_a_full_disk_loses_nothing_even_over_a_kill_and_a_stop(tmp_path, disk):
    with on(disk, tmp_path) as running:
        http = running.http
        http.put(f"{CELL}/groups/before", json=NAMED).raise_for_status()
        disk.fill()
        assert http.post(f"{CELL}/rounds", json={"group": "before"}).json()["applied"]
        refused = http.put(f"{CELL}/groups/during", json=NAMED)
        assert (refused.status_code, "disk is full" in refused.text) == (503, True)
        assert http.get(f"{CELL}/rounds").is_success
        assert http.get("/readyz").is_success
        running.kill()
    (disk.path / f"{FILE_NAME}-shm").unlink()  # as a copy of the folder may lack it
    disk.fill()
    with on(disk, tmp_path, ready=False) as running:
        http = running.http
        assert groups(http) == ["before"]
        assert eventually(lambda: problem(http))
        disk.free()
        eventually(lambda: problem(http) is None, 30)
        http.put(f"{CELL}/groups/after", json=NAMED).raise_for_status()
        assert running.stop() == 0
    disk.fill()
    with on(disk, tmp_path, ready=False) as running:
        assert groups(running.http) == ["after", "before"]
        assert running.http.put(f"{CELL}/beam", json={"codes": [1] * 64}).is_success
        assert running.stop() == 0


def test_a_disk_that_is_full_from_the_start_is_used_once_it_has_room(tmp_path, disk):
    disk.fill()
    with on(disk, tmp_path, ready=False) as running:
        assert running.http.put(f"{CELL}/groups/g", json=NAMED).status_code == 503
        disk.free()
        assert running.http.put(f"{CELL}/groups/g", json=NAMED).is_success
        assert problem(running.http) is None


def test_a_file_that_is_damaged_in_use_is_reported_and_left_alone(tmp_path):
    path = tmp_path / "data" / FILE_NAME
    with service(tmp_path) as running:
        http = running.http
        for _ in range(20):
            http.post(f"{CELL}/rounds").raise_for_status()
        http.get(f"{CELL}/rounds").raise_for_status()
        with closing(sqlite3.connect(path)) as other:
            other.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        damaged = path.read_bytes()[:4096] + random.Random(0).randbytes(path.stat().st_size - 4096)
        path.write_bytes(damaged)
        assert http.get(f"{CELL}/rounds/1").status_code == 503
        assert "left untouched" in problem(http)
        assert http.put(f"{CELL}/groups/g", json=NAMED).status_code == 503
        assert http.post(f"{CELL}/rounds").json()["applied"]
        assert running.stop() == 0
    assert path.read_bytes() == damaged
    assert len(vitals.errors_logged(running)) == 1


@pytest.mark.long
def test_a_backup_of_a_running_service_restores(tmp_path):
    (tmp_path / "restored" / "data").mkdir(parents=True)
    with service(tmp_path, ready=False) as running:
        running.http.put(f"{CELL}/groups/g", json=NAMED).raise_for_status()
        with (
            closing(sqlite3.connect(tmp_path / "data" / FILE_NAME)) as source,
            closing(sqlite3.connect(tmp_path / "restored" / "data" / FILE_NAME)) as copy,
        ):
            source.backup(copy)
        running.http.put(f"{CELL}/groups/later", json=NAMED).raise_for_status()
    with service(tmp_path / "restored", ready=False) as running:
        assert (groups(running.http), problem(running.http)) == (["g"], None)
