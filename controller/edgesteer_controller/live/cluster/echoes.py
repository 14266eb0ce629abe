"""Notices a broker that will not pass leases, before its hang-ups cost the plans too.

A controller hears its own leases. One that does not come back, though later reports do, was dropped or hung up on.
"""

import logging
from dataclasses import dataclass

from edgesteer_common.protocol.messages import Lease, Message, Report

log = logging.getLogger(__name__)

_MISSES = 3  # an outage of the broker explains two at most
_RETRY_S = 60.0


@dataclass
class _Unanswered:
    sent_at: float
    size_bytes: int
    misses: int = 0
    broker_spoke: bool = False


class Echoes:
    """`troubles` says, by service, why its leases are held back."""

    def __init__(self, me: str) -> None:
        self.troubles: dict[str, str] = {}
        self._me = me
        self._unanswered: dict[str, _Unanswered] = {}

    def hear(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Lease) and message.controller == self._me:
                self._unanswered.pop(message.service, None)
                self.troubles.pop(message.service, None)
        if any(isinstance(message, Report) for message in messages):
            for unanswered in self._unanswered.values():
                unanswered.broker_spoke = True

    def admits(self, lease: Lease, now: float) -> bool:
        """Whether to send this lease. While they go unanswered, one is tried each minute."""
        last = self._unanswered.get(lease.service)
        misses = last.misses + last.broker_spoke if last else 0
        if last and misses >= _MISSES and now - last.sent_at < _RETRY_S:
            self._complain(lease, last.size_bytes)
            return False
        self._unanswered[lease.service] = _Unanswered(now, len(lease.checkpoint), misses)
        return True

    def _complain(self, lease: Lease, size_bytes: int) -> None:
        if lease.service not in self.troubles:
            self.troubles[lease.service] = (
                f"the broker does not pass the lease of {size_bytes / 1000:.1f} kB on {lease.topic()}. Plans go on, "
                "but a standby would lead too. Let the broker take messages of 128 kB, and check its access list"
            )
            log.warning("%s", self.troubles[lease.service])
