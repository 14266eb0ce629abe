"""A proxy has a fixed number of seats for peers, so that sites come and go with no reload."""

from collections.abc import Collection, Mapping

from msgspec import Struct, field

from edgesteer_agent.readings import Counts
from edgesteer_common.protocol.messages import MAX_PEERS

# A few more seats than a plan has peers, so that a seat can empty out before another peer takes it.
SEATS = tuple(f"peer{number}" for number in range(1, MAX_PEERS + 5))


class Seating(Struct):
    """Who sits where. A peer keeps its seat until another needs it.

    A peer's totals are its `offsets` plus its seat's counters, so they stay whole as it leaves and returns.
    """

    peer_at: dict[str, str] = field(default_factory=dict)
    offsets: dict[str, Counts] = field(default_factory=dict)

    def lacks(self, peers: Collection[str]) -> list[str]:
        return [peer for peer in peers if peer not in self.peer_at.values()]

    def seat(self, peers: Collection[str], counts: Mapping[str, Counts], busy: Collection[str]) -> None:
        """Find seats for `peers`: unused ones first, then those longest taken, but none with requests in flight."""
        unused = [seat for seat in SEATS if seat not in self.peer_at]
        spare = [seat for seat, peer in self.peer_at.items() if peer not in peers and seat not in busy]
        for peer, seat in zip(self.lacks(peers), unused + spare, strict=False):
            now = counts.get(seat, Counts())
            if leaver := self.peer_at.pop(seat, None):
                self.offsets[leaver] = self.offsets[leaver].plus(now)
                if not any(self.offsets[leaver]):
                    del self.offsets[leaver]
            self.peer_at[seat] = peer
            self.offsets[peer] = self.offsets.get(peer, Counts()).minus(now)

    def totals(self, counts: Mapping[str, Counts]) -> dict[str, Counts]:
        seated = {peer: self.offsets[peer].plus(counts.get(seat, Counts())) for seat, peer in self.peer_at.items()}
        return {peer: Counts(*(max(count, 0) for count in total)) for peer, total in (self.offsets | seated).items()}
