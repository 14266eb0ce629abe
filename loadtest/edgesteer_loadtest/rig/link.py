"""A link between two sites: a TCP relay that holds bytes for half the round trip each way."""

import asyncio
from collections import deque
from typing import cast

from edgesteer_loadtest.rig.connection import Connection

_END = b""


class _End(Connection):
    """One of a relayed connection's two sockets. What it reads leaves by the other, in order, after the delay."""

    other: "_End"

    def __init__(self, delay_s: float) -> None:
        self._loop = asyncio.get_running_loop()
        self._delay_s = delay_s
        self._held: deque[bytes] = deque()
        self._not_before = 0.0
        self._transport: asyncio.Transport | None = None
        self._unsent: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        for data in self._unsent:
            self.send(data)
        self._unsent.clear()

    def received(self, data: bytes) -> None:
        self._held.append(data)
        self._loop.call_at(max(self._loop.time(), self._not_before) + self._delay_s, self._pass_on)

    def connection_lost(self, exc: Exception | None) -> None:
        self.received(_END)

    def send(self, data: bytes) -> None:
        if self._transport is None:
            self._unsent.append(data)
        elif data == _END:
            self._transport.close()
        elif not self._transport.is_closing():
            self._transport.write(data)

    def _pass_on(self) -> None:
        self.other.send(self._held.popleft())


class Relay(_End):
    """The caller's end. A new connection carries nothing for one round trip, as a real handshake would have it."""

    def __init__(self, target_port: int, rtt_s: float) -> None:
        super().__init__(rtt_s / 2)
        self._not_before = self._loop.time() + rtt_s
        self.other = _End(rtt_s / 2)
        self.other.other = self
        self._connecting = self._loop.create_task(self._connect(target_port))

    async def _connect(self, port: int) -> None:
        try:
            await self._loop.create_connection(lambda: self.other, "127.0.0.1", port)
        except OSError as error:
            self.other.connection_lost(error)
