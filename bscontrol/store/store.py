"""The database as the event loop sees it.

A change that a caller is told has been made goes through `commit`, which waits for the disk.
Beams and rounds are written behind, so that no round waits for storage. Writes land in order.
"""

import asyncio
import logging
import os
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from bscontrol.models import Round
from bscontrol.plans.recording import Recording
from bscontrol.store.database import Changes, Contents, Database, Key, Retention
from hw_drivers.background import faults, keep_running

T = TypeVar("T")
DocumentT = TypeVar("DocumentT", bound=BaseModel)

FILE_NAME = "bscontrol.sqlite3"
_WAIT_S = 10.0
_RETRY_S = 1.0
# After a write, further ones gather for this long: a commit costs far more than a row.
_GATHER_S = 0.02
_BACKLOG_BYTES = 128 * 2**20
_BACKLOG_ROUNDS = 4096

log = logging.getLogger(__name__)


class StorageError(Exception):
    """The file cannot be read or written. The message says why."""


class FolderInUseError(OSError):
    pass


class Store:
    def __init__(self, folder: Path, retention: Retention) -> None:
        """Claim the folder for this process."""
        self._lock = _claim(folder)
        self._path = folder / FILE_NAME
        self._database = Database(self._path, retention)
        self._thread = ThreadPoolExecutor(1, "store")
        self._contents = Contents()
        self._changes: dict[Key, BaseModel | None] = {}
        self._rounds: list[tuple[Round, Recording]] = []
        self._backlog_bytes = 0
        self._has_backlog = asyncio.Event()
        self._turn = asyncio.Lock()
        self._writer: asyncio.Task[None] | None = None
        self._abandoned = False
        self._stuck: Future[Any] | None = None
        self.problem: str | None = None
        self.rounds_dropped = 0

    async def open(self) -> None:
        try:
            self._contents = await asyncio.wrap_future(self._thread.submit(self._database.load))
        except (sqlite3.Error, OSError) as error:
            self._abandon(error)
        self._writer = keep_running("storage", self._write_behind)

    async def close(self) -> None:
        if self._writer is not None:
            self._writer.cancel()
            await asyncio.wait([self._writer])
        with suppress(StorageError):
            await self.flush()
        closing = self._thread.submit(self._database.close, damaged=self._abandoned)
        with suppress(sqlite3.Error, TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(closing), _WAIT_S)
        self._thread.shutdown(wait=False)
        os.close(self._lock)

    def loaded(self, cell: str, kind: str, model: type[DocumentT]) -> dict[str, DocumentT]:
        """The documents of one kind that the file held when it was opened, by name."""
        documents = {}
        for name, body in self._contents.documents.get((cell, kind), {}).items():
            try:
                documents[name] = model.model_validate_json(body)
            except ValidationError:
                self._abandon(f"the {kind} {name!r} of cell {cell} is garbled")
        return documents

    def last_round_id(self, cell: str) -> int:
        return self._contents.last_round.get(cell, 0)

    async def commit(self, changes: Changes) -> None:
        """Return once the changes are on disk. They outrank whatever is saved until then."""
        async with self._turn:
            await self._write(lambda: self._database.write(changes, sync=True))
            for key in changes:
                self._changes.pop(key, None)

    def save(self, key: Key, document: BaseModel | None) -> None:
        """Write soon, and keep trying while the disk is full."""
        self._changes[key] = document
        self._has_backlog.set()

    def record(self, summary: Round, recording: Recording) -> None:
        """Write soon, or drop and count it if the disk cannot keep up."""
        if self._backlog_bytes > _BACKLOG_BYTES or len(self._rounds) >= _BACKLOG_ROUNDS:
            self.rounds_dropped += 1
            return
        self._rounds.append((summary, recording))
        self._backlog_bytes += recording.nbytes
        self._has_backlog.set()

    async def flush(self) -> None:
        async with self._turn:
            changes, rounds = dict(self._changes), self._rounds
            self._rounds, self._backlog_bytes = [], 0
            if not changes and not rounds:
                return
            try:
                await self._write(lambda: self._database.write(changes, rounds, sync=False))
            except StorageError:
                self.rounds_dropped += len(rounds)
                raise
            self._forget(changes)

    async def rounds(
        self, cell: str, before: int | None, limit: int, group: str | None = None
    ) -> list[Round]:
        return await self._read(lambda: self._database.rounds(cell, before, limit, group))

    async def round(self, cell: str, round_id: int) -> tuple[Round, Recording] | None:
        return await self._read(lambda: self._database.round(cell, round_id))

    def _forget(self, written: Changes) -> None:
        """Take changes off the backlog, except where a newer one came during the write."""
        for key, document in written.items():
            if self._changes[key] is document:
                del self._changes[key]

    async def _write_behind(self) -> None:
        self._has_backlog.set()  # a fault may have left some behind
        while True:
            await self._has_backlog.wait()
            self._has_backlog.clear()
            try:
                await self.flush()
                await asyncio.sleep(_GATHER_S)
            except StorageError:
                await asyncio.sleep(_RETRY_S)
                if self._changes and not self._abandoned:
                    self._has_backlog.set()

    async def _read(self, query: Callable[[], T]) -> T:
        with suppress(StorageError):  # a full disk can still be read
            await self.flush()
        return await self._call(query)

    async def _write(self, write: Callable[[], None]) -> None:
        await self._call(write)
        if self.problem is not None and not self._abandoned:
            self.problem = None
            log.info("storage works again")

    async def _call(self, work: Callable[[], T]) -> T:
        # Nothing queues behind work that is stuck, or each caller would wait out all before it.
        if self._abandoned or (self._stuck and not self._stuck.done()):
            raise StorageError(self.problem)
        job = self._thread.submit(work)
        try:
            async with asyncio.timeout(_WAIT_S):
                # Shielded, because a write that was taken off the backlog must not be withdrawn.
                return await asyncio.shield(asyncio.wrap_future(job))
        except TimeoutError:
            self._stuck = job
            self._report(f"{self._path} did not answer within {_WAIT_S:.0f} s; check the disk")
        except (sqlite3.OperationalError, OSError) as error:
            self._report(f"{self._path}: {error}; free some space or check the disk")
        except (sqlite3.DatabaseError, ValueError) as error:
            self._abandon(error)
        except Exception as error:  # ours, not the file's, so the next write may well succeed
            faults.note("storage", error)
            self._report(f"storage met {type(error).__name__}; see the log")
        raise StorageError(self.problem)

    def _abandon(self, cause: object) -> None:
        self._abandoned = True
        self._report(
            f"{self._path} cannot be used, and is left untouched: {cause}. Beams are still served. "
            "Restore it from a backup or move it away, then restart"
        )

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.error("storage failed", extra={"problem": problem})
        self.problem = problem


def _claim(folder: Path) -> int:
    """Lock the folder itself: that needs no free space, and the kernel unlocks it on any exit."""
    try:
        import fcntl
    except ImportError:
        raise OSError(
            "the controller does not run on Windows: start `bscontrol serve` on Linux, "
            "and reach it from here with --url"
        ) from None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise OSError(f"cannot use {folder} as the data folder: {error.strerror}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise FolderInUseError(
            f"the data folder {folder} is in use by another bscontrol; "
            "stop that one, or pass another --data-dir"
        ) from None
    return descriptor
