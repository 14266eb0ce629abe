"""The controller's checkpoints, in `controller.db`."""

import zlib
from collections.abc import Mapping
from pathlib import Path

from edgesteer_common.errors import UserError
from edgesteer_controller.live.clock import Clock
from edgesteer_controller.live.storage.checkpoint import Checkpoint, NewerFormat, unpack
from edgesteer_controller.live.storage.database import Database, Unreadable

_MIGRATIONS = (
    """CREATE TABLE checkpoints (
        service TEXT PRIMARY KEY, data BLOB NOT NULL, crc INTEGER NOT NULL,
        boot TEXT NOT NULL, uptime_s REAL NOT NULL, unix_s REAL NOT NULL
    )""",
)
_MAX_DOWNTIME_S = 366 * 86400.0
_SAVE = "REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)"

Stored = dict[str, tuple[Checkpoint, float]]
"""Each service's checkpoint, and its age in seconds."""


class Store:
    """Nothing is written over what could not be read. What could not be written is tried again at the next save."""

    def __init__(self, folder: Path, clock: Clock | None = None) -> None:
        self._path = folder / "controller.db"
        self.database = Database(self._path, _MIGRATIONS)
        self.unread = False
        self._clock = clock or Clock()
        self._boot = self._clock.boot()
        self._unsaved: dict[str, tuple[object, ...]] = {}

    def load(self) -> Stored | None:
        """None while the store cannot be read. From a damaged one, the checkpoints that are still whole."""
        try:
            rows = self.database.read_all("checkpoints")
        except Unreadable:
            self.unread = True
            return None
        self.unread, stored, damage = False, {}, None
        for service, data, crc, *when in rows:
            try:
                if zlib.crc32(data) != crc:
                    raise ValueError("a checksum is wrong")
                stored[service] = unpack(data), self._age_s(*when)
            except NewerFormat as error:
                raise UserError(f"{self._path}: {error}. Upgrade edgesteer.") from None
            except (ValueError, TypeError) as error:
                damage = error
        if damage:
            self.database.abandon(damage)
        return stored

    def save(self, service: str, checkpoint: bytes) -> bool:
        return self.save_all({service: checkpoint})

    def save_all(self, checkpoints: Mapping[str, bytes], durable: bool = False) -> bool:
        """`durable` outlasts a power cut as well as a kill."""
        if self.unread:
            return False
        when = self._boot, self._clock.now(), self._clock.unix_s()
        self._unsaved |= {service: (service, data, zlib.crc32(data), *when) for service, data in checkpoints.items()}
        if self.database.write(*((_SAVE, row) for row in self._unsaved.values()), durable=durable):
            self._unsaved.clear()
        return not self._unsaved

    def _age_s(self, boot: str, uptime_s: float, unix_s: float) -> float:
        """The time of day is trusted only across a reboot, and only if it gives a likely answer."""
        age_s = self._clock.now() - uptime_s if boot and boot == self._boot else self._clock.unix_s() - unix_s
        return age_s if 0 <= age_s <= _MAX_DOWNTIME_S else 0.0
