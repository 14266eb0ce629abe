"""The lines in which an operator's HAProxy tells of each request, as datagrams on loopback.

The proxy sends and forgets, so a slow or dead agent never holds a request up. The kernel stamps each datagram, so the
agent can read them in batches.
"""

import socket
import struct
import sys
from collections import deque

_SO_TIMESTAMP = 29 if sys.platform == "linux" else 0x400
_TIMEVAL = struct.Struct("ll" if sys.platform == "linux" else "li")
_MAX_KEPT = 20_000

Datagram = tuple[bytes, float]
"""What was sent, and when by `time.time`."""


class LogTap:
    def __init__(self, port: int) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind(("127.0.0.1", port))
        except OSError:
            self._socket.close()
            raise
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**21)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._socket.setblocking(False)
        self._kept: deque[Datagram] = deque(maxlen=_MAX_KEPT)

    def drain(self) -> None:
        """Empty the kernel's buffer, which holds only a few thousand lines."""
        for _ in range(_MAX_KEPT):
            try:
                line, stamps, _flags, _sender = self._socket.recvmsg(512, 64)
            except BlockingIOError:
                return
            if stamps:
                seconds, microseconds = _TIMEVAL.unpack_from(stamps[0][2])
                self._kept.append((line, seconds + microseconds / 1e6))

    def take(self) -> list[Datagram]:
        self.drain()
        taken = list(self._kept)
        self._kept.clear()
        return taken

    def close(self) -> None:
        self._socket.close()
