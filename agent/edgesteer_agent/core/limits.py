"""How many requests a site holds for its service before it refuses more."""

from typing import NamedTuple

_PER_WORKER_UNLEARNED = 100
_LEAST_PER_WORKER = 4  # so that requests that outlast `max_wait` may still queue
_MOST = 15_000


class QueueLimits(NamedTuple):
    """Requests at the service or waiting for it: `own` for devices' requests, and `inbound` for other sites'."""

    own: int
    inbound: int


def queue_limits(
    workers: int, is_known: bool, capacity_rps: float, arrival_rps: float, max_wait_s: float
) -> QueueLimits:
    """A site queues `max_wait_s` of work. Up to half of that is kept for its own devices, as their load calls for."""
    workers = max(workers, 1)
    limit = max(workers + capacity_rps * max_wait_s, workers * _LEAST_PER_WORKER)
    if not (capacity_rps and is_known):
        limit = max(limit, workers * _PER_WORKER_UNLEARNED)
    limit = min(limit, _MOST)
    kept = min(min(arrival_rps, capacity_rps) * max_wait_s, limit) // 2
    return QueueLimits(_two_digits(limit), _two_digits(limit - kept))


def _two_digits(count: float) -> int:
    """So that the routing does not change with every reading."""
    return round(float(f"{count:.2g}"))
