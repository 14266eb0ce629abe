"""A named pipe down which a proxy logs its requests. The next agent finds it, and no request ever waits for it."""

import fcntl
import os
import select
import sys
import time
from contextlib import suppress
from pathlib import Path

_PIPE_BYTES = 2**20  # the most that Linux gives any user: about 10,000 lines
_MAX_KEPT_BYTES = 8 * _PIPE_BYTES


class LogPipe:
    def __init__(self, path: Path) -> None:
        if not path.is_fifo():
            path.unlink(missing_ok=True)
            os.mkfifo(path, 0o600)
        self.descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        if sys.platform == "linux":
            with suppress(OSError):
                fcntl.fcntl(self.descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._kept = bytearray()
        self.take()  # what ended while no agent ran is stale

    def drain(self) -> None:
        """Make room in the pipe. If lines are not taken, the oldest go."""
        with suppress(BlockingIOError):
            self._kept += os.read(self.descriptor, _PIPE_BYTES)
        del self._kept[:-_MAX_KEPT_BYTES]

    def await_line(self, line: str, timeout_s: float) -> None:
        deadline, poll = time.monotonic() + timeout_s, select.poll()
        poll.register(self.descriptor, select.POLLIN)
        while self._kept.rfind(f"{line}\n".encode()) < 0 and (left_s := deadline - time.monotonic()) > 0:
            poll.poll(left_s * 1000)
            self.drain()

    def take(self) -> str:
        """The whole lines so far."""
        self.drain()
        lines, _, self._kept = self._kept.rpartition(b"\n")
        return lines.decode("latin-1")

    def close(self) -> None:
        os.close(self.descriptor)
