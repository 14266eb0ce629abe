"""Each request's duration, as datagrams from the proxy on loopback.

The proxy sends and forgets, so a slow or dead agent never holds a request up. The kernel stamps each datagram, so the
agent can read them in batches.
"""

import re
import socket
import struct
import sys
from collections import deque

_SO_TIMESTAMP = 29 if sys.platform == "linux" else 0x400
_TIMEVAL = struct.Struct("ll" if sys.platform == "linux" else "li")
_LINE = re.compile(rb"(?:envoy\.cluster\.)?([a-z0-9_-]+)-([a-z0-9]+)(?:\.upstream_rq_time)?:(\d{1,9})(?:\.\d+)?\|ms")
_MAX_KEPT = 20_000


class TimingTap:
    """Collects (service, server, when it ended, seconds taken)."""

    def __init__(self, port: int = 0, line: re.Pattern[bytes] = _LINE) -> None:
        self._line = line
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind(("127.0.0.1", port))
        except OSError:
            self._socket.close()
            raise
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**21)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._socket.setblocking(False)
        self._kept: deque[tuple[str, str, float, float]] = deque(maxlen=_MAX_KEPT)
        self.port: int = self._socket.getsockname()[1]

    def drain(self) -> None:
        for _ in range(_MAX_KEPT):
            try:
                line, stamps, _flags, _sender = self._socket.recvmsg(512, 64)
            except BlockingIOError:
                return
            if stamps and (match := self._line.match(line)):
                seconds, microseconds = _TIMEVAL.unpack_from(stamps[0][2])
                ended_at = seconds + microseconds / 1e6
                self._kept.append((match[1].decode(), match[2].decode(), ended_at, int(match[3]) / 1000))

    def take(self) -> list[tuple[str, str, float, float]]:
        self.drain()
        taken = list(self._kept)
        self._kept.clear()
        return taken

    def close(self) -> None:
        self._socket.close()
