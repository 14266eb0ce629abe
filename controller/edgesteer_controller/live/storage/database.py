"""A versioned SQLite file whose troubles never stop the controller."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from edgesteer_common.errors import UserError
from edgesteer_common.runtime.host import set_aside
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")


class Database:
    """`migrations[n]` is the SQL that takes format n to n + 1. `trouble` says what is wrong now, if anything.

    A commit survives a kill at any moment. A power cut may undo the last few, but leaves the file whole.
    """

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.trouble: str | None = None
        self._path = path
        self._migrations = migrations
        self._connection: sqlite3.Connection | None = None
        self._throttle = Throttle(log)

    def read(self, query: str, parameters: Sequence[object] = ()) -> list[sqlite3.Row]:
        with self._guarded():
            return self._open().execute(query, parameters).fetchall()
        return []

    def write(self, *statements: tuple[str, Sequence[object]]) -> bool:
        """Run the statements as one transaction, and say whether that worked."""
        with self._guarded():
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
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorname", "SQLITE_CORRUPT").startswith(_DAMAGE):
                self.abandon(error)
                return
            self.close()
            self.trouble = (
                f"cannot use {self._path}: {error}. Steering goes on unsaved; free some space or mend the disk"
            )
            self._throttle.warn("disk", self.trouble)

    def _open(self) -> sqlite3.Connection:
        if self._connection:
            return self._connection
        self._connection = connection = sqlite3.connect(self._path, timeout=0.1, check_same_thread=False)
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > len(self._migrations):
            self.close()
            raise UserError(
                f"{self._path} has format {version}, and this release reads {len(self._migrations)}. Upgrade edgesteer."
            )
        if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        for number, script in enumerate(self._migrations[version:], start=version + 1):
            connection.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
        return connection
