"""A stand-in for a site's service: a pool of workers that each hold a request for its service time.

It uses no CPU for the work itself, so that many sites fit on one machine.
"""

import asyncio
import heapq
import math
import random
import re
from collections import deque
from collections.abc import Callable
from typing import cast

from edgesteer_loadtest.load.job import SITE_HEADER
from edgesteer_loadtest.rig.connection import Connection

MAX_QUEUE_S = 30.0
_MAX_HEAD_BYTES = 2**16
_LOAD_MEMORY_S = 2.0
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d{1,12})\r\n", re.IGNORECASE)
_CHUNKED = re.compile(rb"\r\ntransfer-encoding:", re.IGNORECASE)
_CLOSE = re.compile(rb"\r\nconnection: *close| HTTP/1\.0\r\n", re.IGNORECASE)


class WorkerPool:
    """First come, first served. End times are worked out on arrival, so a late timer costs no capacity."""

    def __init__(self, count: int, service_time_s: float, variation: float, seed: str) -> None:
        self._free_at = [0.0] * count
        self._service_time_s = service_time_s
        self._variation = variation
        self._random = random.Random(seed)
        self._recent_work_s = 0.0
        self._recent_at = 0.0

    def admit(self, now: float) -> float | None:
        """When a request that arrives now will be done, or None if the queue is full."""
        if self._free_at[0] - now > MAX_QUEUE_S:
            return None
        work_s = self._draw_work_s()
        self._recent_work_s, self._recent_at = self._faded_work_s(now) + work_s, now
        done_at = max(now, self._free_at[0]) + work_s
        heapq.heapreplace(self._free_at, done_at)
        return done_at

    def load(self, now: float) -> float:
        """Work that arrived over the last few seconds, as a share of capacity."""
        return self._faded_work_s(now) / (_LOAD_MEMORY_S * len(self._free_at))

    def _faded_work_s(self, now: float) -> float:
        return self._recent_work_s * math.exp((self._recent_at - now) / _LOAD_MEMORY_S)

    def _draw_work_s(self) -> float:
        if self._variation < 1e-6:
            return self._service_time_s
        shape = self._variation**-2
        return self._random.gammavariate(shape, self._service_time_s / shape)


class StandIn(Connection):
    """One HTTP/1.1 connection. Each answer names the site. `/health` is answered at once and takes no worker."""

    def __init__(self, site_id: str, admit: Callable[[float], float | None]) -> None:
        self._site_id = site_id
        self._admit = admit
        self._loop = asyncio.get_running_loop()
        self._buffer = bytearray()
        self._heads: deque[bytes] = deque()
        self._head: bytes | None = None
        self._body_left = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def received(self, data: bytes) -> None:
        self._buffer += data
        while head := self._take_request():
            self._heads.append(head)
            if len(self._heads) == 1:
                self._serve(head)

    def _take_request(self) -> bytes | None:
        """The head of the next whole request. Bodies are dropped as they come."""
        if self._head is None:
            end = self._buffer.find(b"\r\n\r\n") + 4
            if end < 4:
                if len(self._buffer) > _MAX_HEAD_BYTES:
                    self._transport.close()
                return None
            self._head = bytes(self._buffer[:end])
            length = _LENGTH.search(self._head)
            self._body_left = int(length[1]) if length else 0
            del self._buffer[:end]
        dropped = min(self._body_left, len(self._buffer))
        del self._buffer[:dropped]
        self._body_left -= dropped
        if self._body_left:
            return None
        head, self._head = self._head, None
        return head

    def _serve(self, head: bytes) -> None:
        if _CHUNKED.search(head):
            self._loop.call_soon(self._answer, "411 Length Required")
        elif head.startswith(b"GET /health "):
            self._loop.call_soon(self._answer, "200 OK")
        elif (done_at := self._admit(self._loop.time())) is None:
            self._loop.call_soon(self._answer, "503 Service Unavailable")
        else:
            self._loop.call_at(done_at, self._answer, "200 OK")

    def _answer(self, status: str) -> None:
        head = self._heads.popleft()
        if self._transport.is_closing():
            return
        last = status.startswith("411") or _CLOSE.search(head)
        text = f"served by the stand-in at {self._site_id}\n"
        closing = "connection: close\r\n" if last else ""
        headers = f"HTTP/1.1 {status}\r\n{SITE_HEADER}: {self._site_id}\r\ncontent-length: {len(text)}\r\n{closing}\r\n"
        self._transport.write((headers if head.startswith(b"HEAD ") else headers + text).encode())
        if last:
            self._transport.close()
        elif self._heads:
            self._serve(self._heads[0])


class SpareCapacity(asyncio.Protocol):
    """Answers HAProxy's `agent-check` with the share of capacity that is free, which scales the server's weight."""

    def __init__(self, workers: WorkerPool) -> None:
        self._workers = workers

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        spare = 1 - self._workers.load(asyncio.get_running_loop().time())
        cast(asyncio.Transport, transport).write(f"{max(5, round(100 * spare))}%\n".encode())
        transport.close()
