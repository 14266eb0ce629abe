"""Messages waiting for a daemon's main loop, bounded and fair: a flood on one topic pushes out only its own."""

import logging
import threading
from collections import Counter, deque
from typing import NamedTuple

from edgesteer_common.protocol.messages import Announcement, BadMessage, Message, decode, kind_of
from edgesteer_common.runtime.logs import Throttle

_PER_TOPIC = 8
_MAX_TOPICS = 8192
_MAX_BYTES = 64 * 2**20


class _Packet(NamedTuple):
    payload: bytes
    retained: bool


class Inbox:
    """`put` is for the network thread and `take` for the main loop. `dropped` counts by reason."""

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self._queues: dict[str, deque[_Packet]] = {}
        self._bytes = 0
        self._lock = threading.Lock()
        self._ready = threading.Event()
        self._throttle = Throttle(logging.getLogger(__name__))

    def put(self, topic: str, payload: bytes, retained: bool = False) -> None:
        with self._lock:
            try:
                self._enqueue(topic, _Packet(payload, retained))
            except BadMessage as error:
                self._drop(topic, error)
        self._ready.set()

    def wake(self) -> None:
        self._ready.set()

    def take(self, timeout_s: float) -> list[Message]:
        """The good messages that have come, waiting at most `timeout_s` for any."""
        self._ready.wait(max(timeout_s, 0))
        self._ready.clear()
        with self._lock:
            queues, self._queues, self._bytes = self._queues, {}, 0
        messages = []
        for topic, packets in queues.items():
            for packet in packets:
                try:
                    messages.append(_open(topic, packet))
                except BadMessage as error:
                    with self._lock:
                        self._drop(topic, error)
        return messages

    def _enqueue(self, topic: str, packet: _Packet) -> None:
        size = len(packet.payload)
        if size > kind_of(topic).max_bytes:
            raise BadMessage("oversized", f"{size} bytes")
        if self._bytes + size > _MAX_BYTES or (topic not in self._queues and len(self._queues) >= _MAX_TOPICS):
            raise BadMessage("flood", "the inbox is full")
        queue = self._queues.setdefault(topic, deque())
        queue.append(packet)
        self._bytes += size
        if len(queue) > _PER_TOPIC:
            self._bytes -= len(queue.popleft().payload)
            raise BadMessage("flood", "messages come faster than they are read")

    def _drop(self, topic: str, error: BadMessage) -> None:
        self.dropped[error.reason] += 1
        self._throttle.warn(error.reason, f"dropped a message on {topic[:120]!r}: {error}")


def _open(topic: str, packet: _Packet) -> Message:
    message = decode(topic, packet.payload)
    if packet.retained and not isinstance(message, Announcement):
        raise BadMessage("stale", "the broker had retained it, so its age is unknown")
    return message
