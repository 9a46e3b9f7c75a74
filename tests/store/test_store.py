import asyncio
import shutil
import sqlite3
import threading
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime

import numpy as np
import pytest

from bscontrol.model.readings import Readings
from bscontrol.models import Round, Timing, UserRequest
from bscontrol.plans.plan import Sweep, Task
from bscontrol.plans.recording import Recording
from bscontrol.store import schema
from bscontrol.store import store as store_module
from bscontrol.store.database import Key, Retention
from bscontrol.store.store import FILE_NAME, FolderInUseError, StorageError, Store
from hw_drivers.array import Array

KEY = Key("lab", "user", "ue'; DROP TABLE documents; --")


@asynccontextmanager
async def opened(folder, **retention):
    store = Store(folder, Retention(**retention))
    try:
        await store.open()
        yield store
    finally:
        await store.close()


def a_round(round_id, cell="lab", probes=4):
    rng = np.random.default_rng(round_id)
    shape = (2, probes)
    rssi_dbm = np.where(rng.random(shape) < 0.2, np.nan, rng.normal(-70, 5, shape))
    readings = Readings(
        ("a", "ü"), rssi_dbm, rng.random(shape) < 0.5, np.array([-90.0, -80.0]), rssi_dbm * 1j, 3
    )
    sweep = Sweep(rng.integers(0, 64, (probes, 64), np.int16), ("a", "ü"), "search")
    task = Task(Array(64, 6, 0.4, 2), ("a", "ü"), {"a": 2.0}, 99, np.exp(1j * rng.random(64)))
    summary = Round(
        id=round_id,
        cell=cell,
        status="failed",
        method="auto",
        started_at=datetime.now(UTC),
        applied=False,
        beam=None,
        users=[],
        min_snr_db=None,
        bound_snr_db=None,
        candidates=[],
        probes=probes,
        timing_ms=Timing(sweep=1, estimate=1, design=1, apply=1, total=4),
    )
    return summary, Recording(task, [(sweep, readings)])


async def ids(store, cell="lab"):
    return [done.id for done in await store.rounds(cell, None, 1000)]


async def test_a_round_comes_back_exactly(tmp_path):
    summary, recording = a_round(1)
    async with opened(tmp_path) as store:
        store.record(summary, recording)
    async with opened(tmp_path) as store:
        assert store.last_round_id("lab") == 1
        read_summary, read = await store.round("lab", 1)
        assert await store.round("roof", 1) is None
    assert read_summary == summary
    for given, got in zip(
        (recording.task, *recording.steps[0]), (read.task, *read.steps[0]), strict=True
    ):
        for name in given.__slots__:
            np.testing.assert_equal(getattr(got, name), getattr(given, name))


async def test_retention_by_count_is_for_each_cell(tmp_path):
    async with opened(tmp_path, rounds=3) as store:
        store.record(*a_round(1, "roof"))
        for round_id in range(1, 11):
            store.record(*a_round(round_id))
        assert (await ids(store), await ids(store, "roof")) == ([10, 9, 8], [1])


async def test_retention_by_size_keeps_the_newest_whatever_its_size(tmp_path):
    async with opened(tmp_path, megabytes=1) as store:
        for round_id in range(1, 11):
            store.record(*a_round(round_id, probes=2000))  # 0.36 MB each
        assert await ids(store) == [10, 9]
        store.record(*a_round(11, probes=8000))
        assert await ids(store) == [11]


async def test_a_commit_outranks_an_earlier_write_behind(tmp_path):
    async with opened(tmp_path) as store:
        store.save(KEY, UserRequest(offset_db=1))
        await store.commit({KEY: UserRequest(offset_db=2)})
    async with opened(tmp_path) as store:
        assert store.loaded("lab", "user", UserRequest) == {KEY.name: UserRequest(offset_db=2)}


async def test_a_second_user_of_the_folder_is_refused(tmp_path):
    async with opened(tmp_path):
        with pytest.raises(FolderInUseError, match="in use"):
            Store(tmp_path, Retention())


def overwrite(offset, length):
    def damage(path):
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(b"\xa5" * length)

    return damage


def run_sql(script):
    def change(path):
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(script)

    return change


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (overwrite(0, 100), "not a database"),
        (overwrite(4096, 8192), "cannot be used"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "cannot be used"),
        (run_sql("PRAGMA user_version = 999"), "newer bscontrol"),
        (run_sql("PRAGMA application_id = 7"), "another program"),
        (run_sql("UPDATE documents SET body = '{'"), "garbled"),
    ],
)
async def test_a_file_that_cannot_be_trusted_is_reported_and_left_alone(tmp_path, damage, cause):
    async with opened(tmp_path) as store:
        await store.commit({KEY: UserRequest()})
        store.record(*a_round(1, probes=200))
    path = tmp_path / FILE_NAME
    damage(path)
    damaged = path.read_bytes()
    async with opened(tmp_path) as store:
        assert store.loaded("lab", "user", UserRequest) == {}
        store.record(*a_round(2))
        with pytest.raises(StorageError, match=cause):
            await store.commit({KEY: None})
        assert cause in store.problem
    assert path.read_bytes() == damaged


async def test_an_older_file_is_migrated_whole(tmp_path, monkeypatch):
    async with opened(tmp_path) as store:
        await store.commit({KEY: UserRequest(offset_db=3)})
        store.record(*a_round(1))
    later = (*schema.MIGRATIONS, "CREATE TABLE later (x);")
    monkeypatch.setattr(schema, "MIGRATIONS", later)
    async with opened(tmp_path) as store:
        assert store.loaded("lab", "user", UserRequest)[KEY.name].offset_db == 3
        assert await ids(store) == [1]
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        assert schema.version(connection) == len(later)
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)


async def test_a_migration_that_fails_changes_nothing(tmp_path, monkeypatch):
    async with opened(tmp_path) as store:
        await store.commit({KEY: UserRequest(offset_db=3)})
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, "DELETE FROM documents; FAIL;"))
        async with opened(tmp_path) as store:
            assert "FAIL" in store.problem
    async with opened(tmp_path) as store:
        assert store.loaded("lab", "user", UserRequest)[KEY.name].offset_db == 3


async def test_a_commit_outranks_a_write_behind_that_comes_during_it(tmp_path):
    """As when a round marks a calibration stale while a new one is on its way to the disk."""
    async with opened(tmp_path) as store:
        committing = asyncio.create_task(store.commit({KEY: UserRequest(offset_db=2)}))
        await asyncio.sleep(0)
        store.save(KEY, UserRequest(offset_db=1))
        await committing
    async with opened(tmp_path) as store:
        assert store.loaded("lab", "user", UserRequest) == {KEY.name: UserRequest(offset_db=2)}


@pytest.mark.parametrize("name", [FILE_NAME, f"{FILE_NAME}-wal"])
async def test_nothing_is_acknowledged_once_the_file_is_deleted(tmp_path, name):
    async with opened(tmp_path) as store:
        await store.commit({KEY: UserRequest()})
        (tmp_path / name).unlink()
        with pytest.raises(StorageError, match="deleted or replaced"):
            await store.commit({KEY: UserRequest(offset_db=1)})


@pytest.mark.parametrize("change", ["layout = '{}'", "layout = '[1]'", "arrays = x'00'"])
async def test_a_garbled_round_is_a_storage_error(tmp_path, change):
    async with opened(tmp_path) as store:
        store.record(*a_round(1))
    run_sql(f"UPDATE rounds SET {change}")(tmp_path / FILE_NAME)
    async with opened(tmp_path) as store:
        with pytest.raises(StorageError, match="round 1 of cell lab is garbled"):
            await store.round("lab", 1)


async def test_nothing_queues_behind_a_disk_that_hangs(tmp_path, monkeypatch):
    answering, written = threading.Event(), []

    class Hanging(UserRequest):
        def model_dump_json(self):
            written.append(self.offset_db)
            answering.wait()
            return super().model_dump_json()

    async with opened(tmp_path) as store:
        with monkeypatch.context() as patch:
            patch.setattr(store_module, "_WAIT_S", 0.01)
            for offset_db in range(3):
                with pytest.raises(StorageError, match="did not answer"):
                    await store.commit({KEY: Hanging(offset_db=offset_db)})
        answering.set()
    assert written == [0]


@pytest.mark.parametrize("harmed", [FILE_NAME, f"{FILE_NAME}-wal"])
async def test_a_damaged_pair_left_by_a_kill_is_left_alone(tmp_path, harmed):
    async with opened(tmp_path / "live") as store:
        store.record(*a_round(1, probes=200))
    async with opened(tmp_path / "live") as store:
        await store.commit({KEY: UserRequest()})
        folder = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    overwrite(0, 9000)(folder / harmed)
    files = {path: path.read_bytes() for path in folder.iterdir() if "-shm" not in path.name}
    async with opened(folder) as store:
        assert "left untouched" in store.problem
    assert {path: path.read_bytes() for path in files} == files
