"""`python throttle.py PID:SHARE ...` holds each process to its share of a core, by pausing it when it has had more.

This is what `docker run --cpus` does, but it needs no root. Nothing is saved up while a process idles, so it behaves
like a slower processor, and not like a fast one with a quota.
"""

import os
import signal
import sys
import time
from contextlib import suppress

_TICK_S = 0.004  # Linux, as usually built, counts a running process's time no more often


def cpu_time_s(pid: int) -> float:
    """Of all its threads. The clock's number is the one that C's `clock_getcpuclockid` gives."""
    return time.clock_gettime(~pid << 3 | 2)


class _Throttle:
    def __init__(self, pid: int, share: float) -> None:
        self._pid, self._share = pid, share
        self._process = os.pidfd_open(pid)
        self._used_s, self._at = cpu_time_s(pid), time.monotonic()
        self._debt_s = 0.0
        self._paused = False

    def settle(self) -> None:
        used_s, now = cpu_time_s(self._pid), time.monotonic()
        earned_s = self._share * (now - self._at)
        # One tick's credit is kept, or a tick that came late would cost the process CPU.
        self._debt_s = max(self._debt_s + used_s - self._used_s - earned_s, -earned_s)
        self._used_s, self._at = used_s, now
        self.pause(self._debt_s > 0)

    def pause(self, paused: bool) -> None:
        if paused != self._paused:
            self._paused = paused
            signal.pidfd_send_signal(self._process, signal.SIGSTOP if paused else signal.SIGCONT)


def _hold(throttles: list[_Throttle]) -> None:
    """Until SIGTERM comes, or one of them ends. None is left paused, so each can hear its own SIGTERM."""
    with suppress(OSError):
        while not signal.sigtimedwait([signal.SIGTERM], _TICK_S):
            for throttle in throttles:
                throttle.settle()
    for throttle in throttles:
        with suppress(OSError):
            throttle.pause(False)


if __name__ == "__main__":
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    _hold([_Throttle(int(pid), float(share)) for pid, share in (word.split(":") for word in sys.argv[1:])])
