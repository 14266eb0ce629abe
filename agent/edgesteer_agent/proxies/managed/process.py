"""A proxy process that outlives the agent, and that the next agent can find.

The process inherits a locked file that holds its pid. While the lock is held the process is alive and that pid is its
own, so a reused pid is never signalled.
"""

import os
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_common.runtime.host import try_lock

_MAX_LOG_BYTES = 2**20


class ProxyProcess:
    def __init__(self, folder: Path, lock_name: str) -> None:
        self._folder = folder
        self._lock_path = folder / lock_name
        self._log_path = folder / "proxy.log"
        self._child: subprocess.Popen[bytes] | None = None
        self._log_start = 0
        self._was_alive = False
        self.pid = 0
        with suppress(OSError, ValueError):
            self.pid = int(self._lock_path.read_bytes())

    def is_alive(self) -> bool:
        if self._child:
            return self._child.poll() is None
        if not self._lock_path.exists():
            return False
        if lock := try_lock(self._lock_path):
            lock.close()
            self._reap()
        self._was_alive = lock is None
        return self._was_alive

    def spawn(self, command: Sequence[str], output: int | None = None) -> None:
        lock = try_lock(self._lock_path)
        if lock is None:
            raise ProxyError(f"an unknown process holds {self._lock_path}. Stop it: fuser -k '{self._lock_path}'")
        with lock, self._log_path.open("ab") as log:
            if log.tell() > _MAX_LOG_BYTES:
                log.truncate(0)
            self._log_start = log.seek(0, os.SEEK_END)
            self._child = subprocess.Popen(
                command,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=log if output is None else output,
                stderr=log,
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )
        self.pid = self._child.pid
        with suppress(OSError), self._lock_path.open("r+b") as file:
            file.write(b"%10d" % self.pid)  # in place, which works on a full disk too

    def send(self, number: signal.Signals) -> None:
        if self.pid > 0 and self.is_alive():
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self, timeout_s: float) -> bool:
        """Whether it ended in time."""
        deadline = time.monotonic() + timeout_s
        while self.is_alive():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
        return True

    def kill(self) -> None:
        self.send(signal.SIGKILL)
        self.wait(2)

    def last_words(self) -> str:
        lines = self._log_path.read_bytes()[self._log_start :].decode(errors="replace").splitlines()
        alerts = [line for line in lines if "ALERT" in line or "critical" in line]
        return " ".join((alerts[:1] or lines[-1:] or ["it said nothing"])[0].split())[:400]

    def _reap(self) -> None:
        """An agent that has replaced its own program is still the parent of the processes that it had started."""
        if self._was_alive and self.pid > 0:
            with suppress(ChildProcessError):
                os.waitpid(self.pid, 0)
