"""The SQLite file behind a SampleCache. docs/expensive-functions.md describes the format."""

from __future__ import annotations

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"PEID", "big")
_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
    "CREATE TABLE grid (description TEXT NOT NULL)",
    "CREATE TABLE chunks (id INTEGER PRIMARY KEY, name TEXT NOT NULL, dtype TEXT NOT NULL,"
    " differentiable INTEGER NOT NULL, count INTEGER NOT NULL, indices BLOB NOT NULL, data BLOB NOT NULL,"
    " checksum INTEGER NOT NULL)",
)


class Chunk(NamedTuple):
    dtype: str
    differentiable: bool
    points: int
    indices: bytes
    data: bytes

    def checksum(self, name: str) -> int:
        header = f"{name} {self.dtype} {self.differentiable:d} {self.points}".encode()
        return zlib.crc32(header + self.indices + self.data)


class CacheFile:
    """The chunks stored under one name. No connection stays open, so there is nothing to close."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path.expanduser().absolute(), name
        self._last_read = 0
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"path must name a cache file in a folder that exists, found '{path}'. Correct it.")
        if self._query("PRAGMA quick_check") not in ([], [("ok",)]):
            raise self._refusal("is damaged")

    def grid(self) -> str | None:
        rows = self._query("SELECT description FROM grid")
        return str(rows[0][0]) if rows else None

    def count(self) -> int:
        rows = self._query("SELECT total(count) FROM chunks WHERE name = ?", self._name)
        return int(rows[0][0]) if rows else 0

    def new_chunks(self) -> list[Chunk]:
        """The chunks that no earlier call has returned."""
        rows = self._query(
            "SELECT id, name, checksum, dtype, differentiable, count, indices, data FROM chunks WHERE id > ?"
            " ORDER BY id",
            self._last_read,
        )
        try:
            whole = all(Chunk(*row[3:]).checksum(row[1]) == row[2] for row in rows)
        except (TypeError, ValueError):
            whole = False
        if not whole:
            raise self._refusal("is damaged (a chunk fails its checksum)")
        self._last_read = rows[-1][0] if rows else self._last_read
        return [Chunk(*row[3:]) for row in rows if row[1] == self._name]

    def append(self, grid: str, chunk: Chunk) -> None:
        with self._connect() as connection:
            connection.execute("BEGIN IMMEDIATE")
            if not self._has_schema(connection):
                for statement in _SCHEMA:
                    connection.execute(statement)
                connection.execute("INSERT INTO grid VALUES (?)", (grid,))
            elif connection.execute("SELECT description FROM grid").fetchall() != [(grid,)]:
                raise self._refusal("was meanwhile filled for another grid")
            row = (self._name, *chunk, chunk.checksum(self._name))
            connection.execute("INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
            connection.execute("COMMIT")

    def _query(self, statement: str, *parameters: object) -> list[Any]:
        if not self._path.exists():
            return []
        with self._connect() as connection:
            return connection.execute(statement, parameters).fetchall() if self._has_schema(connection) else []

    def _has_schema(self, connection: sqlite3.Connection) -> bool:
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        # SQLite reads a file of one byte as an empty database.
        if (application, version, tables) == (0, 0, 0) and self._path.stat().st_size != 1:
            return False
        if application != APPLICATION_ID or version < 1:
            raise self._refusal("is not a sample cache")
        if version > FORMAT:
            raise self._refusal(
                f"has format version {version}, newer than this release's {FORMAT}", "Upgrade tntorch_peid"
            )
        return True

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, timeout=60, isolation_level=None)) as connection:
                yield connection
        except sqlite3.OperationalError as error:
            raise self._refusal(f"cannot be used ({error})", "Check the file, its permissions and the disk") from error
        except sqlite3.DatabaseError as error:
            raise self._refusal(f"is damaged or is not a sample cache ({error})") from error

    def _refusal(self, problem: str, remedy: str = "Move it away") -> ValueError:
        return ValueError(
            f"The cache file '{self._path}' {problem}, and was left as it is. {remedy}, or use another path."
        )
