"""Reads the line that `option httplog` gives for a request."""

import re
from typing import NamedTuple

from edgesteer_agent.readings import Timing

# frontend backend/server TR/Tw/Tc/Tr/Ta, and then, unless the operator's format ends there: status bytes - - state
_LINE = re.compile(
    r"(?<![\w.:-])([\w.:-]+)~? ([\w.:-]+)/([\w.:-]+) -?\d+/(-?\d{1,9})/(-?\d{1,9})/(-?\d{1,9})/(\d{1,9})(?!\d)"
    r"(?: (-1|\d{3}) (\d{1,18})(?: \S+ \S+ (\S)\S{3} )?)?",
    re.ASCII,
)
_ENDED_BY_DEVICE_OR_WELL = (None, "-", "C", "c")


class LogLine(NamedTuple):
    """`timing` names the server as its destination. It is None for a tunnel, and if no server was reached."""

    frontend: str
    backend: str
    timing: Timing | None


def parse_line(line: bytes, ended_at: float) -> LogLine | None:
    if not (match := _LINE.search(line.decode("latin-1"))):
        return None
    frontend, backend, server, *times_ms, status, answer_bytes, state = match.groups()
    queue_s, connect_s, wait_s, duration_s = (int(each) / 1000 for each in times_ms)
    if connect_s < 0 or status == "101":
        return LogLine(frontend, backend, None)
    head_s = min(queue_s + connect_s + wait_s, duration_s) if wait_s >= 0 else None
    status = int(status or 200) if head_s is not None and state in _ENDED_BY_DEVICE_OR_WELL else 0
    timing = Timing(server, ended_at, duration_s, status, answer_bytes=int(answer_bytes or 0), head_s=head_s)
    return LogLine(frontend, backend, timing)
