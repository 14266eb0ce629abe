"""What a daemon's signals mean: SIGTERM and Ctrl-C stop it, and SIGHUP makes it read its settings again."""

import os
import signal
import sys
import threading
from typing import NoReturn


class Signals:
    """Make it before anything slow, since a signal that has no handler yet ends the process."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self.reload = threading.Event()
        self._is_for_good = False
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop_for_good)
        signal.signal(signal.SIGHUP, lambda *_: self.reload.set())
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])

    @property
    def is_upgrading(self) -> bool:
        """Whether `stop` was set only so that new code can take over."""
        return self.stop.is_set() and not self._is_for_good

    def _stop_for_good(self, *_: object) -> None:
        self._is_for_good = True
        self.stop.set()


def own_command() -> list[str]:
    return [sys.executable, *sys.orig_argv[1:]]


def run_new_code() -> NoReturn:
    """Start again in the same process, so that a service manager sees no change. A SIGHUP waits until then."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    os.execv(sys.executable, own_command())
