"""The controller's checkpoints, in `controller.db`."""

import time
import zlib
from pathlib import Path

from edgesteer_common.errors import UserError
from edgesteer_controller.live.storage.checkpoint import Checkpoint, NewerFormat, unpack
from edgesteer_controller.live.storage.database import Database

_MIGRATIONS = (
    """CREATE TABLE checkpoints (
        service TEXT PRIMARY KEY, data BLOB NOT NULL, crc INTEGER NOT NULL,
        boot TEXT NOT NULL, uptime_s REAL NOT NULL, unix_s REAL NOT NULL
    )""",
)
_MAX_DOWNTIME_S = 366 * 86400.0


class Store:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "controller.db"
        self.database = Database(self._path, _MIGRATIONS)
        self._boot = _machine_boot()

    def load(self) -> dict[str, tuple[Checkpoint, float]]:
        """Each service's checkpoint and its age. From a damaged store, those that are still whole."""
        stored, damage = {}, None
        for service, data, crc, *when in self.database.read("SELECT * FROM checkpoints"):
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
        row = (service, checkpoint, zlib.crc32(checkpoint), self._boot, time.monotonic(), time.time())
        return self.database.write(("REPLACE INTO checkpoints VALUES (?, ?, ?, ?, ?, ?)", row))

    def _age_s(self, boot: str, uptime_s: float, unix_s: float) -> float:
        """The time of day is trusted only across a reboot, and only if it gives a likely answer."""
        age_s = time.monotonic() - uptime_s if boot and boot == self._boot else time.time() - unix_s
        return age_s if 0 <= age_s <= _MAX_DOWNTIME_S else 0.0


def _machine_boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
