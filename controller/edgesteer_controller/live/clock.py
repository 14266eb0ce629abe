"""The machine's two clocks, in one place, so that a test can script them."""

import time
from pathlib import Path


class Clock:
    def now(self) -> float:
        """Seconds on a clock that never steps, and that starts anew with each boot."""
        return time.monotonic()

    def unix_s(self) -> float:
        return time.time()

    def boot(self) -> str:
        """A name for this boot of the machine, or none."""
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return ""
