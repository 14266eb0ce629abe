"""A proxy has a fixed number of server slots for peers, so that sites come and go with no reload."""

from collections.abc import Collection, Mapping

from msgspec import Struct, field

from edgesteer_agent.readings import Counts
from edgesteer_common.protocol.messages import MAX_PEERS

# A few more than a plan has peers, so that a slot can empty out before another peer takes it.
SERVER_SLOTS = tuple(f"peer{number}" for number in range(1, MAX_PEERS + 5))


class ServerSlots(Struct):
    """Which peer has which server slot. A peer keeps its slot until another needs it.

    A peer's totals are its `offsets` plus its server's counters, so they stay whole as it leaves and returns.
    """

    peer_at: dict[str, str] = field(default_factory=dict)
    offsets: dict[str, Counts] = field(default_factory=dict)
    answer_offsets: dict[str, int] = field(default_factory=dict)

    def lacks(self, peers: Collection[str]) -> list[str]:
        return [peer for peer in peers if peer not in self.peer_at.values()]

    def assign(
        self, peers: Collection[str], counts: Mapping[str, Counts], answers: Mapping[str, int], busy: Collection[str]
    ) -> None:
        """Find slots for `peers`: unused ones first, then those longest taken, but none with requests in flight."""
        unused = [server for server in SERVER_SLOTS if server not in self.peer_at]
        spare = [server for server, peer in self.peer_at.items() if peer not in peers and server not in busy]
        for peer, server in zip(self.lacks(peers), unused + spare, strict=False):
            now = counts.get(server, Counts())
            if leaver := self.peer_at.pop(server, None):
                self.answer_offsets.pop(leaver, None)
                self.offsets[leaver] = self.offsets[leaver].plus(now)
                if not any(self.offsets[leaver]):
                    del self.offsets[leaver]
            self.peer_at[server] = peer
            self.offsets[peer] = self.offsets.get(peer, Counts()).minus(now)
            self.answer_offsets[peer] = self.offsets[peer].requests + now.requests - answers.get(server, 0)

    def answer_totals(self, answers: Mapping[str, int]) -> dict[str, int]:
        """A peer that returns goes on from the number of its requests, so that its answers never go down."""
        return {
            peer: self.answer_offsets.get(peer, 0) + answers.get(server, 0) for server, peer in self.peer_at.items()
        }

    def totals(self, counts: Mapping[str, Counts]) -> dict[str, Counts]:
        assigned = {
            peer: self.offsets[peer].plus(counts.get(server, Counts())) for server, peer in self.peer_at.items()
        }
        return {peer: Counts(*(max(count, 0) for count in total)) for peer, total in (self.offsets | assigned).items()}
