"""Other processes that take jobs, and how many there is room for."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from bscontrol.numerics import room, workers
from tests.processes import eventually

JOBS = """
import os, pathlib, time

SPARED = False

def note(name):
    with open(pathlib.Path(__file__).with_name(name), "a") as file:
        print(os.getpid(), file=file)

def first():
    note("first")
    while not pathlib.Path(__file__).with_name("second").exists():
        time.sleep(0.01)

def second():
    print("chatter", flush=True)
    note("second")

def fatal():
    note("second")
    if not SPARED:
        os._exit(3)

def endless():
    note("second")
    time.sleep(600)
"""
GB = 1 << 30


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    (tmp_path / "some_jobs.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(workers, "room_for_workers", lambda: 1)
    yield import_module("some_jobs")
    del sys.modules["some_jobs"]


def run_beside_a_worker(first, second):
    def begin():
        crew.start()
        first()

    crew = workers.Workers([begin, second], lambda: None)
    crew.finish([begin, second])
    return crew


def runners(folder):
    return [int(word) for word in (folder / "second").read_text().split()]


def has_ended(process):
    try:
        return ") Z" in Path(f"/proc/{process}/stat").read_text()
    except OSError:
        return True


def test_a_worker_does_a_job_meanwhile_and_this_process_repeats_it(jobs, tmp_path):
    assert run_beside_a_worker(jobs.first, jobs.second).jobs_done == 2
    worker, own = runners(tmp_path)
    assert worker != own == os.getpid()
    eventually(lambda: has_ended(worker))


def test_the_job_of_a_worker_that_dies_is_done_here_and_logged(jobs, tmp_path, caplog):
    jobs.SPARED = True
    run_beside_a_worker(jobs.first, jobs.fatal)
    assert runners(tmp_path)[1:] == [os.getpid()]
    eventually(lambda: any("status 3" in getattr(line, "detail", "") for line in caplog.records))


def test_a_worker_ends_with_a_parent_that_is_killed(jobs, tmp_path):
    script = """
import some_jobs, time
from bscontrol.numerics import workers
workers.room_for_workers = lambda: 1
workers.Workers([some_jobs.endless], print).start()
time.sleep(600)
"""
    path = {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), str(tmp_path)])}
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | path) as parent:
        try:
            (worker,) = eventually(lambda: (tmp_path / "second").exists() and runners(tmp_path))
        finally:
            parent.kill()
    eventually(lambda: has_ended(worker))


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 7),
        ("0::/", {"cpu.max": "50000 100000"}, 0),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 2),
        ("0::/", {"memory.max": GB}, 1),
        ("0::/", {"memory.max": GB // 4}, 0),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 7),
        ("1:cpu:/outside", {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": GB // 2}, 0),
    ],
)
def test_workers_keep_within_a_containers_limits(
    tmp_path, monkeypatch, membership, files, expected
):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(room, "_GROUPS", tmp_path)
    monkeypatch.setattr(room, "_MEMBERSHIP", tmp_path / "membership")
    assert room.room_for_workers() == expected
