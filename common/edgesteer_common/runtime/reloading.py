"""Puts changed settings, certificates and code in force in a running daemon, or refuses them and changes nothing.

SIGHUP asks for that, and so does a connection to the daemon's socket, which is then told the outcome. If the installed
code is still the code that runs, the daemon applies the settings itself. If not, the new code is first asked whether
it accepts them, and then takes the process over.
"""

import logging
import os
import select
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Generic, TypeVar

from edgesteer_common.config.broker import DaemonSettings
from edgesteer_common.config.settings import naming
from edgesteer_common.errors import UserError
from edgesteer_common.runtime.host import short_path
from edgesteer_common.runtime.logs import start_logging
from edgesteer_common.runtime.signals import Signals, own_command

log = logging.getLogger(__name__)

APPLIED, UPGRADING = "applied", "upgrading"
"""A daemon answers one of these, or else the message with which it refuses."""

_WAKE_S = 0.1
_VALIDATE_S = 600.0  # a new controller may have to compile its solver

S = TypeVar("S", bound=DaemonSettings)


def socket_path(state_dir: Path, role: str) -> Path:
    return state_dir / f"{role}.sock"


class Reloader(Generic[S]):
    """`read` gives the settings as `config` has them now. Only a restart can change the keys in `fixed`."""

    def __init__(self, role: str, config: Path, read: Callable[[], S], fixed: Sequence[str], signals: Signals) -> None:
        self._role = role
        self._config = config
        self._read = read
        self._fixed = fixed
        self._signals = signals
        self._code = self._installed_code()
        self.settings = read()

    @contextmanager
    def watching(self, apply: Callable[[S], None]) -> Iterator[None]:
        """Reloads in a thread while the block lasts. If `apply` raises, it must have changed nothing."""
        with socket.socket(socket.AF_UNIX) as listener:
            callers = [listener] if self._listen(listener) else []
            threading.Thread(target=self._watch, args=(callers, apply), name="reloader", daemon=True).start()
            yield

    def _listen(self, listener: socket.socket) -> bool:
        path = socket_path(self.settings.state_dir, self._role)
        try:
            path.unlink(missing_ok=True)
            with short_path(path) as name:
                listener.bind(name)
            path.chmod(0o600)
            listener.listen()
        except OSError as error:
            log.warning("cannot open %s: %s. SIGHUP works, but `edgesteer reload` will not", path, error.strerror)
            return False
        return True

    def _watch(self, listeners: list[socket.socket], apply: Callable[[S], None]) -> None:
        while not self._signals.stop.is_set():
            with suppress(OSError, ValueError):  # the caller has hung up, or the daemon is stopping
                for listener in select.select(listeners, [], [], _WAKE_S)[0]:
                    with listener.accept()[0] as caller:
                        caller.sendall(self._reload(apply).encode(errors="replace"))
            if self._signals.reload.is_set():
                self._signals.reload.clear()
                self._reload(apply)

    def _reload(self, apply: Callable[[S], None]) -> str:
        try:
            if self._installed_code() != self._code:
                return self._upgrade()
            settings = self._read()
            self._refuse_fixed(settings)
            with naming(self._config):
                apply(settings)
        except Exception as error:
            cause = str(error) if isinstance(error, UserError) else f"{self._config}: cannot apply it: {error!r}"
            log.error("the old settings stay in force: %s", cause)
            return cause
        self.settings = settings
        start_logging(settings.log_format)
        log.info("read the settings and certificates again, and applied them")
        return APPLIED

    def _upgrade(self) -> str:
        settings = None
        with suppress(UserError):  # they may have keys that only the new code knows
            settings = self._read()
        self._refuse_fixed(settings or self.settings)
        trial = subprocess.run([*own_command(), "--validate"], capture_output=True, text=True, timeout=_VALIDATE_S)
        if trial.returncode:
            said = trial.stderr.strip().splitlines() or [f"it ended with status {trial.returncode}"]
            raise UserError(f"the newly installed edgesteer cannot take over: {said[-1].removeprefix('Error: ')}")
        log.info("edgesteer was installed anew: handing over to the new code")
        self._signals.stop.set()
        return UPGRADING

    def _refuse_fixed(self, settings: S) -> None:
        for key in self._fixed:
            if (value := getattr(settings, key)) != getattr(self.settings, key):
                shown = f"{key} = '{value}'" if isinstance(value, str | Path) else key
                raise UserError(
                    f"{self._config}: {shown}: a running {self._role} cannot change this. "
                    "Stop it, and start it with the new settings"
                )

    def _installed_code(self) -> int:
        """A number that changes when any of the daemon's files is replaced."""
        stamps = []
        for package in ("edgesteer_common", f"edgesteer_{self._role}"):
            for folder, _, names in os.walk(sys.modules[package].__path__[0]):
                for path in (Path(folder, name) for name in names if "__pycache__" not in folder):
                    with suppress(OSError):
                        stamps.append((str(path), path.stat().st_mtime_ns, path.stat().st_size))
        return hash(frozenset(stamps))
