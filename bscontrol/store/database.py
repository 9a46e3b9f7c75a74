"""The SQLite file. Every call blocks, and comes from the store's one thread."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel
from pydantic_core import to_json

from bscontrol.models import Round
from bscontrol.plans.recording import Recording
from bscontrol.store import schema
from bscontrol.store.packing import pack, unpack

_WAL_BYTES_KEPT = 16 * 2**20


class Key(NamedTuple):
    cell: str
    kind: str
    name: str = ""


Changes = Mapping[Key, BaseModel | None]  # None deletes


@dataclass(frozen=True)
class Retention:
    """What each cell's history may hold. The newest round is always kept."""

    rounds: int = 1000
    megabytes: int = 256


@dataclass
class Contents:
    documents: dict[tuple[str, str], dict[str, str]] = field(default_factory=dict)  # as in Key
    last_round: dict[str, int] = field(default_factory=dict)


class Database:
    def __init__(self, path: Path, retention: Retention) -> None:
        self._path = path
        self._retention = retention
        self._log = Path(f"{path}-wal")
        self._connection: sqlite3.Connection | None = None
        self._opened_files: list[int | None] = []

    def load(self) -> Contents:
        """Check the file and read its documents. A damaged file is left exactly as it was."""
        log = self._log
        has_log = log.exists() and log.stat().st_size > 0
        if not (self._path.exists() and self._path.stat().st_size):
            if has_log:  # SQLite would delete it
                raise sqlite3.DatabaseError(f"it is empty, but {log.name} is not")
            return Contents()
        if has_log and not _begins_as_a_log(log):  # SQLite would overwrite it without a word
            raise sqlite3.DatabaseError(f"its log {log.name} is damaged")
        # A full disk refuses SQLite's shared-memory file. Without a log there is no need for it,
        # and an exclusive reader keeps the log's index in memory. The folder's lock stands in for
        # SQLite's, which a read-only file cannot take.
        options = "mode=ro&vfs=unix-none" if has_log else "immutable=1"
        with closing(self._read_only(options)) as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            schema.check_readable(connection)
            if schema.version(connection) == len(schema.MIGRATIONS):
                return _contents(connection)
        return _contents(self._open())

    def write(
        self, changes: Changes, rounds: Sequence[tuple[Round, Recording]] = (), *, sync: bool
    ) -> None:
        """One transaction. It outlives a crash of the process, and with `sync` a power cut too."""
        connection = self._open()
        if self._files() != self._opened_files:  # SQLite would go on writing to what nobody sees
            raise sqlite3.DatabaseError("it or its log was deleted or replaced while in use")
        connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
        with connection:
            for key, document in changes.items():
                if document is None:
                    connection.execute(
                        "DELETE FROM documents WHERE (cell, kind, name) = (?, ?, ?)", key
                    )
                else:
                    connection.execute(
                        "REPLACE INTO documents VALUES (?, ?, ?, ?)",
                        (*key, document.model_dump_json()),
                    )
            for summary, recording in rounds:
                self._add_round(connection, summary, recording)

    def rounds(self, cell: str, before: int | None, limit: int, group: str | None) -> list[Round]:
        # As the summary spells it. No name can imitate this, since its quotes would be escaped.
        mention = "" if group is None else f',"group":{to_json(group).decode()},'
        rows = self._open().execute(
            "SELECT summary FROM rounds WHERE cell = ? AND id < coalesce(?, 1e19)"
            " AND instr(summary, ?) ORDER BY id DESC LIMIT ?",
            (cell, before, mention, limit),
        )
        return [Round.model_validate_json(summary) for (summary,) in rows]

    def round(self, cell: str, round_id: int) -> tuple[Round, Recording] | None:
        query = "SELECT summary, layout, rowid FROM rounds WHERE cell = ? AND id = ?"
        row = self._open().execute(query, (cell, round_id)).fetchone()
        if row is None:
            return None
        summary, layout, rowid = row
        # Unlike a SELECT, this copies the megabytes without the GIL.
        with self._open().blobopen("rounds", "arrays", rowid, readonly=True) as blob:
            arrays = blob.read()
        try:
            return Round.model_validate_json(summary), unpack(layout, arrays)
        except (ValueError, LookupError, TypeError):  # SQLite keeps no checksums
            raise sqlite3.DatabaseError(f"round {round_id} of cell {cell} is garbled") from None

    def close(self, *, damaged: bool = False) -> None:
        if self._connection is None:
            return
        if not damaged:
            self._connection.close()
            return
        # The last connection to close folds the log into the file, unless it is read-only.
        with closing(self._read_only("mode=ro")) as last, closing(self._connection):
            schema.version(last)

    def _files(self) -> list[int | None]:
        return [path.stat().st_ino if path.exists() else None for path in (self._path, self._log)]

    def _read_only(self, options: str) -> sqlite3.Connection:
        return sqlite3.connect(f"{self._path.absolute().as_uri()}?{options}", uri=True)

    def _open(self) -> sqlite3.Connection:
        """Opened on first use, so that a disk that was full at the start is tried again."""
        if self._connection is None:
            connection = sqlite3.connect(self._path, timeout=2)
            try:
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES_KEPT}")
                schema.migrate(connection)
            except sqlite3.Error:
                connection.close()
                raise
            self._connection, self._opened_files = connection, self._files()
        return self._connection

    def _add_round(
        self, connection: sqlite3.Connection, summary: Round, recording: Recording
    ) -> None:
        columns = (summary.model_dump_json(), *pack(recording))
        cell, retention = summary.cell, self._retention
        last = "SELECT end_byte FROM rounds WHERE cell = ? ORDER BY id DESC LIMIT 1"
        (start,) = connection.execute(last, [cell]).fetchone() or (0,)
        end = start + sum(map(len, columns))
        connection.execute(
            "DELETE FROM rounds WHERE (cell = ?1 AND id <= ?2) OR (cell = ?1 AND start_byte < ?3)",
            (cell, summary.id - retention.rounds, end - retention.megabytes * 2**20),
        )
        connection.execute(
            "INSERT INTO rounds VALUES (?, ?, ?, ?, ?, ?, ?)",
            (cell, summary.id, start, end, *columns),
        )


def _begins_as_a_log(path: Path) -> bool:
    """With SQLite's magic number, or with zeros if the power failed before it was written."""
    with path.open("rb") as file:
        return file.read(3) in (b"\x37\x7f\x06", bytes(3))


def _contents(connection: sqlite3.Connection) -> Contents:
    documents: dict[tuple[str, str], dict[str, str]] = {}
    for cell, kind, name, body in connection.execute(
        "SELECT cell, kind, name, body FROM documents"
    ):
        documents.setdefault((cell, kind), {})[name] = body
    last_rounds = connection.execute("SELECT cell, max(id) FROM rounds GROUP BY cell")
    return Contents(documents, dict(last_rounds))
