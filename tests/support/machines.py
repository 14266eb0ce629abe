"""Controllers for the fleet in memory that run the real daemon on a real store, with scripted clocks and disks."""

import sqlite3
from contextlib import suppress

from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.inbox import Inbox
from edgesteer_common.protocol.messages import encode
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage import database
from edgesteer_controller.web.operations import Operations

SERVICE = "inspect"
MID_MARCH_2026 = 1_773_576_000.0


class Machine:
    """It is the daemon's clock and its session. `wall_error_s` is how far its time of day is off."""

    def __init__(self, world, folder, unix_s=MID_MARCH_2026, **settings):
        self.world, self.folder, self.daemon = world, folder, None
        self.settings = convert({"broker": "mqtt://b", "state_dir": str(folder), **settings}, ControllerSettings, "t")
        self.online, self.frozen, self.wall_error_s = True, False, 0.0
        self.inbox, self.connections = Inbox(), 1
        self._unix_s, self._booted_at, self._backup = unix_s, -100.0, None
        folder.mkdir()
        world.controllers.append(self)
        world.at(world.now + world.rng.random(), self._tick)

    def now(self):
        return self.world.now - self._booted_at

    def unix_s(self):
        return self._unix_s + self.world.now + self.wall_error_s

    def boot(self):
        return str(self._booted_at)

    @property
    def connected(self):
        return self.online and self.world.broker_up

    def publish(self, message):
        self.world.publish(self, message)

    def deliver(self, message):
        if self.daemon:
            self.inbox.put(message.topic(), encode(message))
            if not self.frozen:
                self.daemon._listen(0)

    def start(self):
        if not self.daemon:
            self.inbox, self.frozen = Inbox(), False
            self.daemon = Controller(self.settings, self)
            self.daemon.session, self.daemon.compiled = self, True
        return self

    def kill(self):
        if self.daemon:
            self.daemon.store.database.close()
            self.daemon = None

    def reboot(self):
        self.kill()
        self._booted_at = self.world.now

    def lock_store(self):
        """As a backup does. While the daemon has the file open, only writing can be locked out."""
        if not self._backup:
            self._backup = sqlite3.connect(self.folder / "controller.db", timeout=0)
            with suppress(sqlite3.OperationalError):
                self._backup.executescript(
                    "BEGIN IMMEDIATE" if self.daemon else "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE"
                )

    def fill_disk(self):
        (self.folder / "full").touch()
        if self.daemon:
            self.daemon.store.database.close()

    def mend_store(self):
        (self.folder / "full").unlink(missing_ok=True)
        if self._backup:
            self._backup.close()
            self._backup = None

    @property
    def loop(self):
        return self.daemon._core.services.get(SERVICE) if self.daemon else None

    @property
    def leads(self):
        return bool(self.loop and self.loop.leadership.leading)

    @property
    def budget(self):
        return self.loop.spending.view(0)

    @property
    def operator(self):
        return Operations(self.daemon, "test")

    def _tick(self):
        self.world.at(self.world.now + self.settings.slot, self._tick)
        if self.daemon and not self.frozen:
            self.daemon._listen(0)
            self.daemon._run_slot()


def script_disks(monkeypatch):
    """SQLite refuses every write in a folder that has a file named `full`, and waits for no lock."""
    connect = sqlite3.connect

    def connect_on_a_scripted_disk(path, **options):
        connection = connect(path, **options)
        if not options.get("uri") and path.with_name("full").exists():
            connection.execute("PRAGMA query_only = 1")
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect_on_a_scripted_disk)
    monkeypatch.setattr(database, "LOCK_WAIT_S", 0)
