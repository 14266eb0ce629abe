"""A versioned SQLite file whose troubles never stop the controller."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from edgesteer_common.errors import UserError
from edgesteer_common.runtime.host import set_aside
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

LOCK_WAIT_S = 0.1
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")
_LOCKED = ("SQLITE_BUSY", "SQLITE_LOCKED")


class Unreadable(Exception):
    """The file is there and may be whole, but cannot be read at present."""


class Database:
    """`migrations[n]` is the SQL that takes format n to n + 1. `trouble` says what is wrong now, if anything.

    A commit survives a kill at any moment. A power cut may undo the last few, but no `durable` one, and leaves the
    file whole.
    """

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.trouble: str | None = None
        self._path = path
        self._migrations = migrations
        self._connection: sqlite3.Connection | None = None
        self._locked = False
        self._throttle = Throttle(log)

    def read(self, query: str, parameters: Sequence[object] = ()) -> list[sqlite3.Row]:
        with self._guarded():
            return self._open().execute(query, parameters).fetchall()
        return []

    def read_all(self, table: str) -> list[sqlite3.Row]:
        """A whole table, even from a disk that cannot be written. Raises `Unreadable` rather than give no rows."""
        with self._guarded(warn=False):
            rows = self._open().execute(f"SELECT * FROM {table}").fetchall()
            self.trouble = None
            return rows
        try:
            if self._locked:
                raise sqlite3.OperationalError("another program has locked it")
            return self._read_without_writing(table)
        except (OSError, sqlite3.Error) as error:
            self.trouble = (
                f"cannot read {self._path}: {error}. It holds the spend and operators' changes, so no plans go out "
                "until it can be read. To start without them, move it away"
            )
            self._throttle.warn("unread", self.trouble)
            raise Unreadable from None

    def write(self, *statements: tuple[str, Sequence[object]], durable: bool = False) -> bool:
        """Run the statements as one transaction, and say whether that worked."""
        with self._guarded():
            self._open().execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._open() as connection:
                for statement, parameters in statements:
                    connection.execute(statement, parameters)
            self.trouble = None
            return True
        return False

    def abandon(self, cause: object) -> None:
        """Keep the damaged file under another name, and go on with a new one."""
        for suffix in ("-wal", "-shm"):  # closing would fold them into the damaged file, or delete them
            if (companion := Path(f"{self._path}{suffix}")).exists():
                set_aside(companion)
        kept = set_aside(self._path)
        self.close()
        self.trouble = f"{self._path} is damaged ({cause}). It is kept as {kept.name}; steering goes on with a new one"
        log.error("%s", self.trouble)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    @contextmanager
    def _guarded(self, warn: bool = True) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            kind = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
            self._locked = kind.startswith(_LOCKED)
            if kind.startswith(_DAMAGE):
                self.abandon(error)
                return
            self.close()
            fix = "end the program that holds it" if self._locked else "free some space or mend the disk"
            self.trouble = f"cannot use {self._path}: {error}. Steering goes on unsaved; {fix}"
            if warn:
                self._throttle.warn("disk", self.trouble)

    def _read_without_writing(self, table: str) -> list[sqlite3.Row]:
        """SQLite's usual way to read a write-ahead log needs a new file beside it. With no locks, it needs none."""
        try:
            self._path.stat()
        except FileNotFoundError:
            return []
        how = "mode=ro&vfs=unix-none" if Path(f"{self._path}-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?{how}", uri=True)) as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            return connection.execute(f"SELECT * FROM {table}").fetchall() if self._version(connection) else []

    def _version(self, connection: sqlite3.Connection) -> int:
        version: int = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > len(self._migrations):
            self.close()
            raise UserError(
                f"{self._path} has format {version}, and this release reads {len(self._migrations)}. Upgrade edgesteer."
            )
        return version

    def _open(self) -> sqlite3.Connection:
        if self._connection:
            return self._connection
        self._connection = connection = sqlite3.connect(self._path, timeout=LOCK_WAIT_S, check_same_thread=False)
        version = self._version(connection)
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        connection.execute("PRAGMA journal_mode = WAL")
        for number, script in enumerate(self._migrations[version:], start=version + 1):
            connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
        return connection
