"""The SQLite file behind a SampleCache. docs/formats.md describes the format."""

from __future__ import annotations

import hashlib
import re
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from filelock import FileLock

CACHE_FORMAT = 3
SHELLS = 56  # points towards each end of a box's axis, which the described shape leaves out
APPLICATION_ID = int.from_bytes(b"PEID", "big")
# Entry v takes a file from format v to format v + 1, and format 0 is an empty file.
_MIGRATIONS = (
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        "CREATE TABLE grid (description TEXT NOT NULL)",
        "CREATE TABLE chunks (id INTEGER PRIMARY KEY, name TEXT NOT NULL, dtype TEXT NOT NULL,"
        " differentiable INTEGER NOT NULL, count INTEGER NOT NULL, indices BLOB NOT NULL, data BLOB NOT NULL,"
        " checksum INTEGER NOT NULL)",
    ),
    ("CREATE TABLE choices (name TEXT NOT NULL, key BLOB NOT NULL, choice BLOB NOT NULL, checksum INTEGER NOT NULL)",),
    ("CREATE TABLE grid_checksum (checksum INTEGER NOT NULL)",),
)
STEP, PATIENCE = 0.05, 5.0  # seconds of one wait for another program's lock, in which Ctrl-C is not heard, and of all
_DESCRIPTION = r"(domain|tensors|bounds) of shape \[[1-9]\d*(, [1-9]\d*)*\], dtype [a-z]+\d+, digest [0-9a-f]{32}"
_SYSTEM_REFUSALS = (
    "readonly",
    "unable to open",
    "disk I/O",
    "disk is full",
    "permission",
    "locking protocol",
    "large file",
)

Result = TypeVar("Result")


class Unusable(ValueError):
    """The system refuses the file, which may itself be whole."""


class Busy(Unusable):
    """Another program holds a lock on the file."""


class Row(NamedTuple):
    """One chunk of values."""

    dtype: str
    differentiable: bool
    points: int
    indices: bytes
    data: bytes

    def checksum(self, name: str) -> int:
        header = f"{name} {self.dtype} {self.differentiable:d} {self.points}".encode()
        return zlib.crc32(self.data, zlib.crc32(self.indices, zlib.crc32(header)))


class CacheFile:
    """The chunks stored under one name. No connection stays open, so there is nothing to close."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path.expanduser().absolute(), name
        self._last_read = 0
        self._own: set[int] = set()  # chunks that need not be read back
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"path must name a cache file in a folder that exists, found '{path}'. Correct it.")
        if self._query("PRAGMA quick_check") not in ([], [("ok",)]):
            raise self._refusal("is damaged")
        self._require_schema()

    def _require_schema(self) -> None:
        """The tables must be those that the migrations made, to the letter."""

        def read(connection: sqlite3.Connection) -> tuple[int, list[Any]]:
            connection.execute("BEGIN")
            return self._format(connection), connection.execute("SELECT sql FROM sqlite_master").fetchall()

        if self._path.exists():
            version, tables = self._patiently(read, PATIENCE)
            if not {(line,) for step in _MIGRATIONS[:version] for line in step if "CREATE" in line} <= set(tables):
                raise self._refusal("is damaged (a table is missing or changed)")
            if version and self.grid() is None:
                raise self._refusal("is damaged (the description of its grid is missing)")

    def grid(self) -> str | None:
        rows = self._query("SELECT description FROM grid")
        sums = self._query("SELECT checksum FROM grid_checksum", since=3) if rows else []
        readable = not rows or (len(rows) == 1 and re.fullmatch(_DESCRIPTION, str(rows[0][0])))
        if not readable or (sums and sums != [(zlib.crc32(str(rows[0][0]).encode()),)]):
            raise self._refusal("is damaged (the description of its grid has changed)")
        return str(rows[0][0]) if rows else None

    def new_rows(self) -> Iterator[Row]:
        """The chunks that others have written since the last look, one at a time, since they can be many."""
        for (number,) in self._query("SELECT id FROM chunks WHERE id > ? ORDER BY id", self._last_read):
            if number not in self._own:
                name, checksum, *fields = self._query(
                    "SELECT name, checksum, dtype, differentiable, count, indices, data FROM chunks WHERE id = ?",
                    number,
                )[0]
                try:
                    whole = Row(*fields).checksum(name) == checksum
                except (TypeError, ValueError):
                    whole = False
                if not whole:
                    raise self._refusal("is damaged (a chunk fails its checksum)")
                if name == self._name:
                    yield Row(*fields)
            self._own.discard(number)
            self._last_read = number

    def choices(self) -> dict[bytes, bytes]:
        """The first choice that was recorded under each key."""
        statement = "SELECT key, choice, checksum FROM choices WHERE name = ? ORDER BY rowid DESC"
        rows = self._query(statement, self._name, since=2)
        if not all(isinstance(k, bytes) and isinstance(c, bytes) and zlib.crc32(k + c) == crc for k, c, crc in rows):
            raise self._refusal("is damaged (a choice fails its checksum)")
        return {key: choice for key, choice, _ in rows}

    def require_writable(self) -> None:
        """Write and take it back, since permissions alone do not tell."""
        with suppress(Busy), self._connect() as connection:  # a lock passes
            self._begin(connection)
            connection.execute(f"PRAGMA user_version = {CACHE_FORMAT}")
            connection.execute("ROLLBACK")

    @contextmanager
    def claim(self, work: str, patience: float) -> Iterator[None]:
        """Wait up to `patience` seconds while another run does the same `work`, and then make others wait.

        The system lifts the lock of a killed process. Where there is no lock, the work is merely paid twice.
        """
        digest = hashlib.blake2b(f"{self._name} {work}".encode(), digest_size=8).hexdigest()
        path = self._path.with_name(f"{self._path.name}-{digest}.lock")
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # a timeout too
                stack.enter_context(FileLock(path).acquire(patience))
                stack.callback(_remove, path)
            yield

    def append(self, grid: str, rows: Sequence[Row], choices: Mapping[bytes, bytes], patient: bool) -> None:
        def write(connection: sqlite3.Connection) -> list[int | None]:
            if not (version := self._begin(connection)):
                connection.execute("INSERT INTO grid VALUES (?)", (grid,))
            elif connection.execute("SELECT description FROM grid").fetchall() != [(grid,)]:
                raise self._refusal("was meanwhile filled for another grid")
            if version < 3:
                connection.execute("INSERT INTO grid_checksum VALUES (?)", (zlib.crc32(grid.encode()),))
            insert = "INSERT INTO chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)"
            numbers = [
                connection.execute(insert, (self._name, *row, row.checksum(self._name))).lastrowid for row in rows
            ]
            connection.executemany(
                "INSERT INTO choices VALUES (?, ?, ?, ?)",
                [(self._name, key, choice, zlib.crc32(key + choice)) for key, choice in choices.items()],
            )
            connection.execute("COMMIT")
            return numbers

        self._own.update(filter(None, self._patiently(write, PATIENCE * patient)))

    def _patiently(self, work: Callable[[sqlite3.Connection], Result], seconds: float) -> Result:
        """Try `work` for so many `seconds` while another program holds a lock."""
        until = time.monotonic() + seconds
        while True:
            try:
                with self._connect() as connection:
                    return work(connection)
            except Busy:
                if time.monotonic() >= until:
                    raise
                time.sleep(STEP / 10)  # SQLite does not wait where that could deadlock

    def _begin(self, connection: sqlite3.Connection) -> int:
        """Start a write, in which the file takes today's format. Gives the format that it had."""
        connection.execute("BEGIN EXCLUSIVE")  # so that a reader shows before anything is written
        version = self._format(connection)
        for step in range(version, CACHE_FORMAT):
            for statement in (*_MIGRATIONS[step], f"PRAGMA user_version = {step + 1}"):
                connection.execute(statement)
        return version

    def _query(self, statement: str, *parameters: object, since: int = 1) -> list[Any]:
        """No rows, in a file of a format before `since`."""
        if not self._path.exists():
            return []

        def read(connection: sqlite3.Connection) -> list[Any]:
            return connection.execute(statement, parameters).fetchall() if self._format(connection) >= since else []

        return self._patiently(read, PATIENCE)

    def _format(self, connection: sqlite3.Connection) -> int:
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        # SQLite reads a file of one byte as an empty database.
        if (application, version, tables) == (0, 0, 0) and self._path.stat().st_size != 1:
            return 0
        if application != APPLICATION_ID or version < 1:
            raise self._refusal("is not a sample cache")
        if version > CACHE_FORMAT:
            raise self._refusal(
                f"has format version {version}, newer than this release's {CACHE_FORMAT}", "Upgrade tntorch_peid"
            )
        return int(version)

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, timeout=STEP, isolation_level=None)) as connection:
                yield connection
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            # Python 3.10 gives no error codes. A changed byte in the schema can even spoil the message's encoding.
            if "is locked" in str(error):
                raise Busy(*self._refusal("is locked by another program", "Close that one").args) from error
            if any(words in str(error) for words in _SYSTEM_REFUSALS):
                remedy = "Check that it and its folder are writable, and the disk"
                raise Unusable(*self._refusal(f"cannot be used ({error})", remedy).args) from error
            raise self._refusal(f"is damaged or is not a sample cache ({error})") from error

    def _refusal(self, problem: str, remedy: str = "Move it away") -> ValueError:
        return ValueError(
            f"The cache file '{self._path}' {problem}, and was left as it is. {remedy}, or use another path."
        )


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
