"""One service's fleet in one slot, as arrays, and the decision that is made for it."""

from dataclasses import dataclass

import numpy as np

from edgesteer_controller.problem.data import Floats, Ints, Problem


@dataclass(frozen=True)
class Snapshot:
    """Link arrays have a row for each site and a column for each of its peers: `peers[i, k]` is the peer's row.

    A link that is closed, or a column that a site does not need, has a `link_rps` of 0. `ramped_rps` is the capacity
    that plans may count on, which is less than `capacity_rps` while a site ramps up.
    """

    demand_rps: Floats
    capacity_rps: Floats
    ramped_rps: Floats
    workers: Ints
    in_flight: Ints
    peers: Ints
    link_rps: Floats
    delay_s: Floats
    cost: Floats

    @property
    def service_s(self) -> Floats:
        """0 where there is no capacity."""
        return ratio(self.workers.astype(np.float64), self.capacity_rps)

    def inbound_rps(self, forwarded_rps: Floats) -> Floats:
        return np.bincount(self.peers.ravel(), forwarded_rps.ravel(), len(self.peers)).astype(np.float64)

    def load_rps(self, forwarded_rps: Floats) -> Floats:
        kept_rps: Floats = self.demand_rps - forwarded_rps.sum(axis=1)
        return kept_rps + self.inbound_rps(forwarded_rps)


@dataclass(frozen=True)
class Decision:
    """`shares` splits what each site forwards. A `guards` entry of -1 is no guard. The rest is what should follow."""

    local_share: Floats
    unguarded_share: Floats
    guards: Ints
    shares: Floats
    forwarded_rps: Floats
    latency_s: float
    spend_per_s: float
    price_s: float
    saturated: Ints
    problem: Problem


def ratio(above: Floats, below: Floats) -> Floats:
    """`above / below`, and 0 where that is undefined."""
    result: Floats = np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0)
    return result


def by_row(parts: Floats) -> Floats:
    """Each row scaled to add up to 1, or left at 0."""
    return ratio(parts, parts.sum(axis=1, keepdims=True))
