"""A stand-in for a site's service, as an HTTP server. It uses no CPU for the work, so many sites fit on one machine."""

import asyncio
import re
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import cast

from edgesteer_loadtest.load.job import SITE_HEADER
from edgesteer_loadtest.load.mix import ANSWER_HEADER, WORK_HEADER
from edgesteer_loadtest.model.services import StandIn
from edgesteer_loadtest.quantities import MAX_BODY_BYTES
from edgesteer_loadtest.rig.connection import Connection

_MAX_HEAD_BYTES = 2**16
_PADDING = memoryview(b" " * 2**18)
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d{1,12})\r\n", re.IGNORECASE)
_CHUNKED = re.compile(rb"\r\ntransfer-encoding:", re.IGNORECASE)
_CLOSE = re.compile(rb"\r\nconnection: *close| HTTP/1\.0\r\n", re.IGNORECASE)
_WORK = re.compile(rb"\r\n%b: *(\d{1,9}(?:\.\d+)?)\r\n" % WORK_HEADER.encode(), re.IGNORECASE)
_ANSWER_BYTES = re.compile(rb"\r\n%b: *(\d{1,9})\r\n" % ANSWER_HEADER.encode(), re.IGNORECASE)


class StandInConnection(Connection):
    """One HTTP/1.1 connection. Each answer names the site, and reports its load in the text form of ORCA.

    A request says how much work it is, or else `draw_work` does. `/health` is answered at once and takes no worker.
    """

    def __init__(self, site_id: str, stand_in: StandIn, draw_work: Callable[[], float]) -> None:
        self._site_id = site_id
        self._stand_in = stand_in
        self._draw_work = draw_work
        self._loop = asyncio.get_running_loop()
        self._buffer = bytearray()
        self._heads: deque[bytes] = deque()
        self._head: bytes | None = None
        self._body_left = 0
        self._padding_left: int | None = None
        self._is_full = False
        self._is_last = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def received(self, data: bytes) -> None:
        if len(data) < self._body_left:
            self._body_left -= len(data)
            return
        self._buffer += data
        while head := self._take_request():
            self._heads.append(head)
            if len(self._heads) == 1:
                self._serve(head)

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False
        self._loop.call_soon(self._finish_answer)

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
        elif work := _WORK.search(head):
            self._work_on(head, float(work[1]))
        elif head.startswith(b"GET /health "):
            self._loop.call_soon(self._answer, "200 OK")
        else:
            self._work_on(head, self._draw_work())

    def _work_on(self, head: bytes, work: float) -> None:
        asked = _ANSWER_BYTES.search(head)
        size = min(int(asked[1]), MAX_BODY_BYTES) if asked else 0
        if not self._stand_in.admit(work, partial(self._answer, "200 OK", size)):
            self._loop.call_soon(self._answer, "503 Service Unavailable")

    def _answer(self, status: str, size: int = 0) -> None:
        if self._transport.is_closing():
            return
        head = self._heads[0]
        self._is_last = status.startswith("411") or bool(_CLOSE.search(head))
        text = f"served by the stand-in at {self._site_id}\n"
        text, size = (text[:size], size) if size else (text, len(text))
        lines = [
            f"HTTP/1.1 {status}",
            f"{SITE_HEADER}: {self._site_id}",
            f"endpoint-load-metrics: TEXT application_utilization={self._stand_in.load():.4f}",
            f"content-length: {size}",
            *["connection: close"] * self._is_last,
        ]
        has_body = not head.startswith(b"HEAD ")
        self._transport.write("\r\n".join([*lines, "", text * has_body]).encode())
        self._padding_left = (size - len(text)) * has_body
        self._finish_answer()

    def _finish_answer(self) -> None:
        """A large answer leaves as fast as it is taken, and holds no worker meanwhile."""
        while self._padding_left and not self._is_full and not self._transport.is_closing():
            piece = _PADDING[: self._padding_left]
            self._padding_left -= len(piece)
            self._transport.write(piece)
        if self._padding_left != 0:
            return
        self._padding_left = None
        self._heads.popleft()
        if self._is_last:
            self._transport.close()
        elif self._heads:
            self._serve(self._heads[0])


class SpareCapacity(asyncio.Protocol):
    """Answers HAProxy's `agent-check` with the share of capacity that is free, which scales the server's weight."""

    def __init__(self, stand_in: StandIn) -> None:
        self._stand_in = stand_in

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        spare = 1 - self._stand_in.load()
        cast(asyncio.Transport, transport).write(f"{max(5, round(100 * spare))}%\n".encode())
        transport.close()
