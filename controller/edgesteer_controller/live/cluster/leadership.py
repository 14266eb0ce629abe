"""Who plans for a service, when several controllers could.

The leader publishes a lease each slot. A controller that hears none for a while, though it is connected, takes over
with a higher term. If two lead at once, the lower yields when it hears the other, and agents follow the higher term.
"""

from edgesteer_common.protocol.messages import Lease

_LISTEN_SLOTS = 1.3  # on first hearing of a service: any leader speaks within one slot
_SILENCE_SLOTS = 3.0


class Leadership:
    def __init__(self, me: str, slot_s: float, listening_since: float) -> None:
        self.leading = False
        self.leader: str | None = None
        self._me = me
        self.slot_s = slot_s
        self._last_heard = (0, 0)
        self._quiet_since = listening_since

    def hear(self, lease: Lease, term: int, seq: int, now: float) -> bool:
        """Whether to stand by for the lease's controller and take its state. `term` and `seq` are our own."""
        if lease.controller == self._me:
            return False
        rank = lease.term, lease.seq
        if self.leading and (*rank, lease.controller) < (term, seq, self._me):
            return False
        if not self.leading and self.leader and rank <= self._last_heard:
            return False  # a repeat, or a rival that is about to yield
        self.leading, self.leader = False, lease.controller
        self._last_heard, self._quiet_since = rank, now
        return True

    def lose_touch(self, now: float) -> None:
        """Silence means nothing while the broker is out of reach, or while this process stood still."""
        self._quiet_since = now

    def takes_over(self, now: float) -> bool:
        patience = _SILENCE_SLOTS if self.leader else _LISTEN_SLOTS
        if self.leading or now - self._quiet_since < patience * self.slot_s:
            return False
        self.leading, self.leader = True, self._me
        return True
