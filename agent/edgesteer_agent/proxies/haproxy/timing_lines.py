"""The line that HAProxy logs for each request. templates/shared.j2 has its format."""

import re
from collections import defaultdict
from collections.abc import Iterator

from edgesteer_agent.proxies.grpc_status import http_status
from edgesteer_agent.readings import INBOUND, LOCAL, Timing

_LINE = re.compile(
    r"^(own|inbound) (\S+)-(home|away) (?!again)([^\s-]+)(?:-h2)? "
    r"(\d+) (\d+|-) (\d+) (-?\d+) (.). (\d+) (\d+) (-?\d+) (-?\d+) (.) (-|-?\d+) "
    r"(?:(\d+) (\d{1,9}(?:\.\d+)?$)?)?",
    re.MULTILINE,
)
_ENDED_BY_DEVICE_OR_WELL = "-CcK"  # first letters of HAProxy's termination state; K is for hang_ups.py
# Reading a line costs the agent half of what its request cost HAProxy. So of a service that has served thousands since
# the last reading, only the latest are read: under half, which is how the core knows that some are missing.
_MANY_LINES, _LATEST_LINES = 2000, 800


def parse_timings(text: str) -> Iterator[tuple[str, Timing]]:
    for fields in _LINE.findall(_thinned(text)):
        origin, service, backend, server, began, head, ended, status, state = fields[:9]
        sent, received, upload_ms, connect_ms, partial, grpc_code, has_length, took_ms = fields[9:]
        began_us, ended_us = int(began), int(ended)
        duration_s = max(ended_us - began_us, 0) / 1e6
        head_s = None if head == "-" else min(max(int(head) - began_us, 0) / 1e6, duration_s)
        connect_s, answer_s, network_s = 0.0, 0.0, None
        if backend == "home":
            server = LOCAL if origin == "own" else INBOUND
        elif head_s is not None:
            connect_s = min(max(int(connect_ms), 0) / 1000, head_s)
            answer_s = duration_s - head_s if has_length == "1" else 0.0
            network_s = max(head_s - connect_s - float(took_ms) / 1000, 0.0) if took_ms else None
        status = int(status) if grpc_code == "-" else http_status(int(grpc_code))
        if (state, status) == ("K", 500):  # HAProxy 3 puts that in place of the status that it had sent
            status = 200
        is_answered = head_s is not None and state in _ENDED_BY_DEVICE_OR_WELL
        yield service, Timing(
            server, ended_us / 1e6, duration_s, status if is_answered else 0, int(sent), int(received),
            max(int(upload_ms), 0) / 1000, partial == "-", connect_s, answer_s, network_s, head_s,
        )  # fmt: skip


def _thinned(text: str) -> str:
    if text.count("\n") < _MANY_LINES:
        return text
    by_backend = defaultdict(list)
    for line in text.splitlines():
        by_backend[line.partition(" ")[2].partition(" ")[0]].append(line)
    for backend, lines in by_backend.items():
        if backend.endswith("-home") and len(lines) > _MANY_LINES:
            del lines[:-_LATEST_LINES]
    return "\n".join(line for lines in by_backend.values() for line in lines)
