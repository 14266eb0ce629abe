"""Logging to standard error, as text or as JSON lines."""

import json
import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime

from edgesteer_common.config.broker import LogFormat


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, ensure_ascii=False)


def start_logging(log_format: LogFormat) -> None:
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JsonFormatter() if log_format == "json" else text)
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)


class Throttle:
    """Lets one warning of each kind through in a while, and says how many it held back."""

    _MAX_KINDS = 256

    def __init__(self, log: logging.Logger, every_s: float = 60, clock: Callable[[], float] = time.monotonic) -> None:
        self._log = log
        self._every_s = every_s
        self._clock = clock
        self._last: dict[str, tuple[float, int]] = {}

    def warn(self, kind: str, message: str) -> None:
        now = self._clock()
        if kind not in self._last and len(self._last) >= self._MAX_KINDS:
            self._last = {key: last for key, last in self._last.items() if now - last[0] < self._every_s}
            kind = kind if len(self._last) < self._MAX_KINDS else "other"
        logged_at, held = self._last.get(kind, (-self._every_s + now - 1, 0))
        if now - logged_at < self._every_s:
            self._last[kind] = (logged_at, held + 1)
            return
        self._last[kind] = (now, 0)
        self._log.warning("%s%s", message, f" ({held} more like it since the last)" if held else "")
