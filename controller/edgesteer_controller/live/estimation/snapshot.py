"""One service's fleet in one slot, as arrays."""

from typing import NamedTuple

import numpy as np

from edgesteer_controller.problem.data import Floats, Ints

ENDLESS_RPS = 1e12
BUSY = 0.5
"""The utilisation from which a service, or a link, has a queue worth speaking of."""


class Snapshot(NamedTuple):
    """Link arrays have a row for each site and a column for each of its peers: `peers[i, k]` is the peer's row.

    `dispersion` is the variance of arrivals over Poisson's, which is about the size of their batches. A link that
    is closed, or a column that a site does not need, has a `link_rps` of 0. `ramped_rps` is the capacity
    that plans may count on, which is less than `capacity_rps` during a slow start. `wait_factor` is how long a request
    waits for a worker, against a service with exponential times. `forwards` are those now in flight on each link.
    """

    demand_rps: Floats
    dispersion: Floats
    capacity_rps: Floats
    ramped_rps: Floats
    workers: Ints
    wait_factor: Floats
    in_flight: Ints
    queue_limit: Ints
    inbound_limit: Ints
    has_guard: np.ndarray
    has_windows: np.ndarray
    uplink_rps: Floats
    peers: Ints
    link_rps: Floats
    delay_s: Floats
    cost: Floats
    forwards: Floats

    @property
    def service_s(self) -> Floats:
        """0 where there is no capacity."""
        return ratio(self.workers.astype(np.float64), self.capacity_rps)

    def inbound_rps(self, forwarded_rps: Floats) -> Floats:
        return np.bincount(self.peers.ravel(), forwarded_rps.ravel(), len(self.peers)).astype(np.float64)

    def load_rps(self, forwarded_rps: Floats) -> Floats:
        kept_rps: Floats = self.demand_rps - forwarded_rps.sum(axis=1)
        return kept_rps + self.inbound_rps(forwarded_rps)


def ratio(above: Floats, below: Floats) -> Floats:
    """`above / below`, and 0 where that is undefined."""
    result: Floats = np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0)
    return result


def by_row(parts: Floats) -> Floats:
    """Each row scaled to add up to 1, or left at 0."""
    return ratio(parts, parts.sum(axis=1, keepdims=True))
