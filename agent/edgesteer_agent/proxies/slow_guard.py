"""A stand-in for the overflow guard, for a proxy that has only weights. It acts once a slot, not on each request."""

from edgesteer_agent.proxies.driver import LOCAL, Counts, Reading

_MIN_ARRIVALS = 5
_QUEUE_OF_GUARD = 2  # the number in flight is one glance at a noisy figure: only a clear queue is worth a change
_RECOVERY = 0.05


class SlowGuard:
    """While a queue stands, keeps only as many requests as the service has just finished, less a part of the queue."""

    def __init__(self) -> None:
        self._stay = 1.0
        self._since: Reading | None = None

    def stay(self, reading: Reading, guard: int | None) -> float:
        """The share of requests to keep."""
        since = self._since
        if guard is None or since is None or reading.arrivals < since.arrivals:
            self._stay, self._since = 1.0, reading
        elif (arrivals := reading.arrivals - since.arrivals) >= _MIN_ARRIVALS:
            served = reading.counts.get(LOCAL, Counts()).minus(since.counts.get(LOCAL, Counts())).requests
            if reading.in_flight > _QUEUE_OF_GUARD * guard:
                self._stay = min(max((served - (reading.in_flight - guard) / 2) / arrivals, self._stay / 3), self._stay)
            elif reading.in_flight <= guard:
                self._stay = min(self._stay + _RECOVERY, 1.0)
            self._since = reading
        return self._stay
