"""The SQLite file: connections, transactions, and rows that carry checksums.

The rollback journal is used rather than WAL, so a closed bank is one file, and reading needs no
write access. Readers wait only for the moment in which a writer commits.
"""

import logging
import math
import os
import shutil
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self, TypeAlias

from gaiacal.atomic import PathLike, as_path, atomic_file, require_writable, sqlite_address
from gaiacal.errors import BankError, SettingError
from gaiacal.storage import schema

Row: TypeAlias = dict[str, Any]

_COMMIT_WAITS = 120  # times `wait_s`: an hour by default
_log = logging.getLogger(__name__)
_RESTORE = "restore it from a copy, or build it again"
_CHECKSUM = "select checksum from revisions where id = ?"
_KINDS = {"INTEGER": int, "TEXT": str, "BLOB": bytes}  # any other column holds floats
_NO_LOCK = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR_LOCK, sqlite3.SQLITE_IOERR_RDLOCK)


def checksum(values: Iterable[Any]) -> int:
    """CRC-32 of a row's values in the order of its columns."""
    plain = [zlib.crc32(value) if isinstance(value, bytes) else value for value in values]
    return zlib.crc32(ascii(plain).encode())


def _as_stored(value: Any, kind: type) -> Any:
    """The value exactly as SQLite will give it back from a column of this kind."""
    if value is None or (kind is float and math.isnan(value)):
        return None
    if kind is str:
        return str(value).encode(errors="backslashreplace").decode()
    return float(value) + 0.0 if kind is float else kind(value)


def _identity(path: Path) -> tuple[int, ...]:
    """Which file this is, and when it last changed."""
    with suppress(OSError):
        return (status := path.stat()).st_dev, status.st_ino, status.st_ctime_ns
    return ()


class Store:
    """One bank file. It may be shared between threads, and it reconnects after a fork."""

    def __init__(self, path: PathLike, writable: bool, wait_s: float, is_draft: bool) -> None:
        self.label, self.path = str(path), as_path(path).absolute()
        self._file = _identity(self.path)
        if not isinstance(wait_s, int | float) or not 0 <= wait_s <= 1e6:
            raise SettingError(f"wait_s must be from 0 to 1e6 seconds, not {wait_s!r}", wait_s)
        self.writable, self._wait_s = writable, wait_s
        self._database: sqlite3.Connection | None = None
        self._process, self._lock, self._turn = os.getpid(), threading.RLock(), threading.RLock()
        self._is_draft, self._closed = is_draft, False
        self._locks, self._pinned = True, dict[int, list[Any]]()

    @classmethod
    def open(cls, path: PathLike, writable: bool, wait_s: float, locks: bool = True) -> Self:
        store = cls(path, writable, wait_s, is_draft=False)
        if not store.path.is_file():
            raise BankError(
                f"there is no bank at {path}; check the name, or build one with gaiacal calibrate",
                path,
            )
        if writable:
            require_writable(path)
        store._locks = locks
        try:
            store._check_format()
        except BaseException as error:
            store.close()
            # Some network file systems have no locks. A writer that is at work has a journal.
            refused = locks and isinstance(error, BankError) and error.value in _NO_LOCK
            if writable or not refused or Path(f"{store.path}-journal").exists():
                raise
            return cls.open(path, writable, wait_s, locks=False)
        return store

    @classmethod
    def draft(cls, path: PathLike, terms: int) -> Self:
        """A new bank in SQLite's temporary space. Nothing is at the path until `save`.

        No other connection can reach it, so it never has to wait.
        """
        require_writable(path)
        store = cls(path, writable=True, wait_s=0, is_draft=True)
        with store.access() as database:
            schema.create(database, terms)
        return store

    def save(self) -> None:
        """Write a draft. Raises `FileExistsError` if another writer was first."""
        with (
            self.access() as database,
            atomic_file(self.path, replace=False) as stream,
            tempfile.TemporaryDirectory(prefix="gaiacal-") as folder,
        ):
            # Copy through a file, since the bank may be too large for memory.
            copy = Path(folder) / "bank"
            database.execute("vacuum into ?", (str(copy),))
            with copy.open("rb") as source:
                shutil.copyfileobj(source, stream)

    def close(self) -> None:
        if self._database is not None and self._process == os.getpid():
            with self._lock:
                self._database.close()
        self._database, self._closed = None, True

    @contextmanager
    def access(self) -> Iterator[sqlite3.Connection]:
        """The database, for one thread at a time, with SQLite's errors put in plain words."""
        if self._process != os.getpid():  # a connection must not cross a fork
            self._process = os.getpid()
            self._lock, self._turn = threading.RLock(), threading.RLock()
            self._database = self._database if self._is_draft else None
        if self._closed:
            raise BankError(f"{self.label} has been closed; use it within its with block")
        with self._lock:
            try:
                self._database = self._unchanged() or self._connect()
                yield self._database
            except (sqlite3.Error, UnicodeDecodeError) as error:
                raise self._explained(error) from error

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[None]:
        """Run a block as one transaction. A write shuts out other writers, but not readers."""
        if write and not self.writable:
            raise BankError(f"{self.label} is open for reading; open it with writable=True")
        with self._turn:  # one transaction at a time, which any thread may read within
            self.query("begin immediate" if write else "begin")
            try:
                yield
                self._commit()
            except BaseException:
                with suppress(BankError):  # after a full disk, SQLite has rolled back already
                    self.query("rollback")
                with suppress(BankError):  # a read plays back any journal that is left
                    self.query("select count(*) as n from seals")
                raise

    def _commit(self) -> None:
        """Commit, which has to wait for every reader.

        The work is already done, so this waits a long time, and logs a warning that it is waiting.
        """
        reading = f"another program is reading {self.label}, perhaps with a cursor left open"
        for attempt in range(_COMMIT_WAITS):
            try:
                self.query("commit")
                return
            except BankError as error:
                if error.value != sqlite3.SQLITE_BUSY:
                    raise
            if not attempt and self._wait_s:
                _log.warning("%s; the work is done, and will be written once that ends", reading)
        raise BankError(f"{reading}, so nothing could be written; close that and run again")

    def query(self, sql: str, *parameters: Any) -> list[Row]:
        with self.access() as database:
            cursor = database.execute(sql, parameters)
            names = [column[0] for column in cursor.description or ()]
            return [dict(zip(names, values, strict=True)) for values in cursor.fetchall()]

    def select(
        self, table: str, where: str = "true", *parameters: Any, beside: str = ""
    ) -> list[Row]:
        """Whole rows, each checked against its checksum, in order of id.

        A row also gets the columns of the row with its id in the table `beside`, if there is one.
        """
        if not self.has(table):
            return []
        rows = self.query(f"select * from {table} where {where} order by id", *parameters)
        for row in rows:
            if row.pop("checksum", None) != checksum(row.values()):
                raise self.damaged(f"row {row.get('id')} of {table} does not match its checksum")
        if beside:
            same = self.select(beside, f"id in (select id from {table} where {where})", *parameters)
            more = {row["id"]: row for row in same}
            return [row | more.get(row["id"], {}) for row in rows]
        return rows

    def get(self, table: str, id: int) -> Row:
        if rows := self.select(table, "id = ?", id):
            return rows[0]
        raise self.damaged(f"row {id} of {table} is missing")

    def next_id(self, table: str, column: str = "id") -> int:
        return int(self.query(f"select coalesce(max({column}), 0) + 1 as n from {table}")[0]["n"])

    def insert(self, table: str, rows: Sequence[Mapping[str, Any]], beside: str = "") -> list[int]:
        """Add rows within a transaction, and return their ids.

        If `beside` names a second table, that gets its own columns of the rows, under the same ids.
        """
        if self.version < schema.FORMAT_VERSION:  # until a write, an earlier release can read it
            with self.access() as database:
                schema.create(database, self.terms)
        kinds, first, stored = list(self.columns(table).items())[1:-1], self.next_id(table), []
        for offset, row in enumerate(rows):
            values = [int(row.get("id", first + offset))]
            values += [_as_stored(row[name], kind) for name, kind in kinds]
            stored.append((*values, checksum(values)))
        marks = ", ".join("?" * (len(kinds) + 2))
        with self.access() as database:
            database.executemany(f"insert into {table} values ({marks})", stored)
        self._seal(table, len(stored), sum(values[-1] for values in stored))
        ids = [values[0] for values in stored]
        if beside:
            self.insert(beside, [{**row, "id": id} for row, id in zip(rows, ids, strict=True)])
        return ids

    def delete(self, table: str, where: str, *parameters: Any, beside: str = "") -> None:
        """Remove rows within a transaction; from the table `beside`, those with the same ids."""
        if beside:
            self.delete(beside, f"id in (select id from {table} where {where})", *parameters)
        if not self.has(table):
            return
        gone = self._totals(table, where, *parameters)
        self.query(f"delete from {table} where {where}", *parameters)
        self._seal(table, -gone["rows"], -gone["checksum"])

    def replace(self, table: str, rows: Sequence[Row]) -> None:
        """Insert rows, in place of any with the same ids."""
        for row in rows:
            self.delete(table, "id = ?", row["id"])
        self.insert(table, rows)

    def check_seal(self, table: str) -> None:
        """Raise if rows have been added or removed by other means."""
        sealed = self.query("select rows, checksum from seals where name = ?", table)
        if sealed != [self._totals(table)]:
            raise self.damaged(f"rows of {table} have been added, removed or changed")

    def damaged(self, what: str) -> BankError:
        return BankError(f"{self.label} is damaged or has been altered: {what}; {_RESTORE}")

    def _totals(self, table: str, where: str = "true", *parameters: Any) -> Row:
        totals = "count(*) as rows, coalesce(sum(checksum), 0) as checksum"
        return self.query(f"select {totals} from {table} where {where}", *parameters)[0]

    def _seal(self, table: str, rows: int, total: int) -> None:
        update = "update seals set rows = rows + ?, checksum = checksum + ? where name = ?"
        self.query(update, rows, total, table)

    def pin(self, revision: int) -> None:
        """From now on, refuse to read a file that does not have this very revision."""
        with self.access() as database:
            self._pinned[revision] = database.execute(_CHECKSUM, (revision,)).fetchall()

    def _unchanged(self) -> sqlite3.Connection | None:
        """The open connection; None if there is none, or the file has since been written over."""
        database, now = self._database, _identity(self.path)
        written = now[:2] == self._file[:2] and now != self._file and self._pinned
        if database is None or not written or database.in_transaction:
            return database
        database.close()
        self._database = None
        return None

    def _connect(self) -> sqlite3.Connection:
        replaced = BankError(f"{self.label} has been replaced since it was opened; open it again")
        if (now := _identity(self.path))[:2] != self._file[:2] and not self._is_draft:
            raise replaced
        # Even a reader asks for "rw", so that it can undo the journal of a killed writer. SQLite
        # falls back to reading where it may not write, and never creates the file.
        address = f"{sqlite_address(self.path)}?mode=rw&nolock={1 - self._locks}"
        address = "" if self._is_draft else address
        connection = sqlite3.connect(
            address, timeout=self._wait_s, isolation_level=None, check_same_thread=False, uri=True
        )
        try:
            connection.execute("pragma trusted_schema = off")
            # Spilling locks readers out, so it waits until a write has 100 MB in memory.
            connection.execute("pragma cache_spill = 25000")
            connection.execute(f"pragma query_only = {not (self.writable or self._is_draft)}")
            for revision, known in self._pinned.items():
                if connection.execute(_CHECKSUM, (revision,)).fetchall() != known:
                    raise replaced
            self._file = now
            return connection
        except BaseException:
            connection.close()
            raise

    def _check_format(self) -> None:
        with self.transaction(write=False):
            application, version = self._pragma("application_id"), self.version
            whole = self._pragma("page_count") * self._pragma("page_size")
            size = self.path.stat().st_size
        if application != schema.APPLICATION_ID:
            raise self._foreign()
        if size < whole:
            raise self.damaged("the file is cut short")
        if version > schema.FORMAT_VERSION:
            raise BankError(
                f"{self.label} has format version {version}, newer than the "
                f"{schema.FORMAT_VERSION} that this gaiacal reads; upgrade gaiacal"
            )
        if version < 1:
            raise self.damaged(f"there is no format version {version}")

    def _pragma(self, name: str) -> int:
        return int(self.query(f"pragma {name}")[0][name])

    def columns(self, table: str) -> dict[str, type]:
        """The type of each of a table's columns, by name."""
        found = self.query(f"pragma table_info({table})")
        return {row["name"]: _KINDS.get(row["type"], float) for row in found}

    @property
    def version(self) -> int:
        return self._pragma("user_version")

    @property
    def terms(self) -> int:
        """How many coefficients a row of templates has room for."""
        return sum(name[1:].isdecimal() for name in self.columns("templates"))

    def add_templates(self, rows: Sequence[Row], terms: int) -> None:
        """Insert rows of `terms` coefficients, within a transaction. The table grows to fit."""
        if terms > self.terms:
            rows = [*self.select("templates"), *rows]
            self.delete("templates", "true")
            with self.access() as database:
                database.execute("drop table templates")
                schema.create(database, terms)
        empty = dict.fromkeys(f"c{term}" for term in range(self.terms))
        self.insert("templates", [empty | row for row in rows])

    def has(self, table: str) -> bool:
        """Whether this file's format has the table."""
        return table not in schema.ADDED_IN or schema.ADDED_IN[table] <= self.version

    def _foreign(self) -> BankError:
        return BankError(
            f"{self.label} is not a gaiacal bank; give a file that gaiacal "
            "calibrate wrote, or a new name"
        )

    def _explained(self, error: Exception) -> BankError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            return BankError(
                f"{self.label} is locked by another writer, and was still busy after "
                f"{self._wait_s:g} s; try again when that has finished, or wait longer",
                code,
            )
        if (exact := getattr(error, "sqlite_errorcode", 0)) in _NO_LOCK:
            return BankError(
                f"{self.label} is on a file system with no locks; write to a copy on a local disk",
                exact,
            )
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            return BankError(
                f"{self.label}: {error}. The bank is unchanged; check the disk's free "
                "space and run again"
            )
        if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
            return BankError(f"{self.label}: {error}; check the permissions of the file and folder")
        return self._foreign() if code == sqlite3.SQLITE_NOTADB else self.damaged(str(error))
