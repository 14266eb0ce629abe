"""A link between two sites: a TCP relay that passes bytes at the link's bandwidth, and then after its delay.

Its buffers are small, so that a narrow link holds the sender back as a real one does.
"""

import asyncio
import math
import socket
from collections import deque
from contextlib import suppress
from typing import cast

from edgesteer_loadtest.model.network import Way
from edgesteer_loadtest.rig.connection import Connection

_END = b""
# A connection's bytes wait for bandwidth in pieces: what the link carries in this time, within these sizes.
# Smaller pieces flow more evenly and cost more CPU.
_PIECE_S = 0.01
_PIECE_BYTES = (2**13, 2**18)
_BUFFER_BYTES = 2**16
_ETHERNET_SEGMENT_BYTES = 1448


def narrow(end: socket.socket) -> None:
    """Loopback's large segments and windows would let a sender's kernel take megabytes at once."""
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    with suppress(OSError):  # macOS allows it only on a connected socket
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _ETHERNET_SEGMENT_BYTES)


class _End(Connection):
    """One of a relayed connection's two sockets. What it reads goes by `way`, and leaves by the other in order."""

    other: "_End"

    def __init__(self, way: Way, *, open_after_s: float = 0) -> None:
        self._loop = asyncio.get_running_loop()
        self._way = way
        rate = min((resource.rate for resource in way.path), default=math.inf)
        self._piece_bytes = int(min(max(rate * _PIECE_S, _PIECE_BYTES[0]), _PIECE_BYTES[1]))
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._travelling: deque[bytes] = deque()
        self._busy = bool(open_after_s)
        self._other_is_full = False
        self._transport: asyncio.Transport | None = None
        self._unsent: list[bytes] = []
        if open_after_s:
            self._loop.call_later(open_after_s, self._push_next)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        for data in self._unsent:
            self.send(data)
        self._unsent.clear()

    def received(self, data: bytes) -> None:
        size = self._piece_bytes
        self._queue([data[start : start + size] for start in range(0, len(data), size)])

    def connection_lost(self, exc: Exception | None) -> None:
        self._queue([_END])
        self.other.hold_back(False)

    def pause_writing(self) -> None:
        self.other.hold_back(True)

    def resume_writing(self) -> None:
        self.other.hold_back(False)

    def hold_back(self, other_is_full: bool) -> None:
        self._other_is_full = other_is_full
        self._regulate()

    def send(self, data: bytes) -> None:
        if self._transport is None:
            self._unsent.append(data)
        elif data == _END:
            self._transport.close()
        elif not self._transport.is_closing():
            self._transport.write(data)

    def _queue(self, pieces: list[bytes]) -> None:
        self._waiting += pieces
        self._waiting_bytes += sum(map(len, pieces))
        if not self._busy:
            self._push_next()
        self._regulate()

    def _push_next(self) -> None:
        """One piece at a time, so that each connection has one share of the bandwidth."""
        self._busy = True
        while self._waiting:
            if self._way.path and self._waiting[0]:
                self._way.push(len(self._waiting[0]), self._pushed)
                return
            self._depart()
        self._busy = False

    def _pushed(self) -> None:
        self._depart()
        self._push_next()

    def _depart(self) -> None:
        self._travelling.append(piece := self._waiting.popleft())
        self._waiting_bytes -= len(piece)
        self._loop.call_later(self._way.delay_s, self._arrive)
        self._regulate()

    def _arrive(self) -> None:
        self.other.send(self._travelling.popleft())

    def _regulate(self) -> None:
        if self._transport and (self._other_is_full or self._waiting_bytes > _BUFFER_BYTES):
            self._transport.pause_reading()
        elif self._transport:
            self._transport.resume_reading()


class Relay(_End):
    """The caller's end. A new connection carries nothing for one round trip, as a real handshake would have it."""

    def __init__(self, from_host: str | None, target_port: int, there: Way, back: Way) -> None:
        super().__init__(there, open_after_s=there.delay_s + back.delay_s)
        self.other = _End(back)
        self.other.other = self
        self._connecting = self._loop.create_task(self._connect(from_host, target_port, narrowed=bool(back.path)))

    async def _connect(self, from_host: str | None, port: int, *, narrowed: bool) -> None:
        end = socket.socket(proto=socket.IPPROTO_TCP)
        try:
            end.setblocking(False)
            if from_host:
                end.bind((from_host, 0))
            if narrowed:
                narrow(end)
            await self._loop.sock_connect(end, ("127.0.0.1", port))
            await self._loop.create_connection(lambda: self.other, sock=end)
        except OSError as error:
            end.close()
            self.other.connection_lost(error)
