"""The file's format. Version n is the result of the first n migrations, which never change."""

import sqlite3

APPLICATION_ID = int.from_bytes(b"bsct")

MIGRATIONS = (
    """
    CREATE TABLE documents (
        cell TEXT NOT NULL,
        kind TEXT NOT NULL,
        name TEXT NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (cell, kind, name)
    ) WITHOUT ROWID;
    CREATE TABLE rounds (
        cell TEXT NOT NULL,
        id INTEGER NOT NULL,
        start_byte INTEGER NOT NULL,  -- in the cell's running total, for retention by size
        end_byte INTEGER NOT NULL,
        summary TEXT NOT NULL,
        layout TEXT NOT NULL,
        arrays BLOB NOT NULL,
        PRIMARY KEY (cell, id)
    );
    CREATE INDEX rounds_by_size ON rounds (cell, start_byte);
    """,
)


def version(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def check_readable(connection: sqlite3.Connection) -> None:
    """Raise DatabaseError unless the file is sound, ours, and of a format that we know."""
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    (owner,) = connection.execute("PRAGMA application_id").fetchone()
    (tables,) = connection.execute("SELECT count(*) FROM sqlite_schema").fetchone()
    if tables and owner != APPLICATION_ID:
        raise sqlite3.DatabaseError("it is another program's database")
    if version(connection) > len(MIGRATIONS):
        raise sqlite3.DatabaseError(
            f"its format {version(connection)} is from a newer bscontrol; "
            f"this one reads up to {len(MIGRATIONS)}"
        )


def migrate(connection: sqlite3.Connection) -> None:
    """Bring the file to the newest format. Each step happens whole or not at all."""
    for done in range(version(connection), len(MIGRATIONS)):
        with connection:
            connection.executescript(
                f"BEGIN IMMEDIATE; {MIGRATIONS[done]}"
                f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {done + 1};"
            )
