"""The rates of a site's links, learned from its forwards alone. All its services share them.

A rate is the bytes of the latest transfers over the time for which at least one of them was under way. That is right
whether they came one at a time or shared the link.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from edgesteer_agent.readings import Timing

_PER_LINK = 24
_PER_SITE = 96
_JITTER_S, _JITTER_OF_ROUND_TRIP = 0.005, 0.1  # a transfer that is quicker than these together tells nothing
_STALE_S = 60.0
_USE_MEMORY_S = 5.0


class _Transfer(NamedTuple):
    """One forward's request and answer on the wire. `spans` are on the proxy's clock."""

    size_bytes: int
    spans: tuple[tuple[float, float], ...]
    is_timed: bool


class LinkRates(NamedTuple):
    """What one service may use. A peer that has been tried is in `peers_bps`; None means too fast to tell."""

    uplink_bps: float | None = None
    peers_bps: Mapping[str, float | None] = {}


class _Link:
    def __init__(self, transfers: int) -> None:
        self.rate_bps: float | None = None
        self.heard_at = -math.inf
        self._transfers: deque[_Transfer] = deque(maxlen=transfers)
        self._used: dict[str, tuple[float, float]] = {}  # by service, a rate and when it held

    def observe(self, service: str, transfers: Sequence[_Transfer], now: float) -> None:
        if now - self.heard_at > _STALE_S:
            self._transfers.clear()
        self._transfers += transfers
        self.heard_at, self.rate_bps = now, _rate_bps(self._transfers)
        bits = 8 * sum(transfer.size_bytes for transfer in transfers)
        self._used[service] = self._used_bps(service, now) + bits / _USE_MEMORY_S, now

    def share_bps(self, service: str, rate_bps: float, now: float) -> float:
        """What the other services leave, or an equal part if that is more."""
        others_bps = [self._used_bps(other, now) for other in self._used if other != service]
        return max(rate_bps - sum(others_bps), rate_bps / (len(others_bps) + 1), 1)

    def _used_bps(self, service: str, now: float) -> float:
        used_bps, at = self._used.get(service, (0.0, now))
        return used_bps * math.exp((at - now) / _USE_MEMORY_S)


class LinkMeter:
    def __init__(self) -> None:
        self._uplink = _Link(_PER_SITE)
        self._links: dict[str, _Link] = {}

    def observe(self, service: str, timings: Iterable[Timing], rtts_s: Mapping[str, float], now: float) -> None:
        """`rtts_s` has the peers whose round trip is known."""
        by_peer: dict[str, list[_Transfer]] = {}
        for timing in timings:
            if timing.destination in rtts_s and timing.status:
                by_peer.setdefault(timing.destination, []).append(_transfer(timing, rtts_s[timing.destination]))
        self._links = {peer: link for peer, link in self._links.items() if now - link.heard_at <= _STALE_S}
        for peer, transfers in by_peer.items():
            self._links.setdefault(peer, _Link(_PER_LINK)).observe(service, transfers, now)
        if by_peer:
            merged = sorted((each for transfers in by_peer.values() for each in transfers), key=lambda each: each.spans)
            self._uplink.observe(service, merged, now)

    def rates(self, service: str, peers: Collection[str], now: float) -> LinkRates:
        tried = {peer: link for peer, link in self._links.items() if peer in peers}
        peers_bps = {
            peer: link.rate_bps and link.share_bps(service, link.rate_bps, now) for peer, link in tried.items()
        }
        uplink_bps = self._uplink_bps()
        return LinkRates(uplink_bps and self._uplink.share_bps(service, uplink_bps, now), peers_bps)

    def _uplink_bps(self) -> float | None:
        """The uplink is at least as fast as any link. One slow link alone may be slow at its other end."""
        rates_bps = [link.rate_bps or math.inf for link in self._links.values()]
        rate_bps = max(*rates_bps, self._uplink.rate_bps or math.inf) if len(rates_bps) > 1 else math.inf
        return rate_bps if rate_bps < math.inf else None


def _transfer(timing: Timing, rtt_s: float) -> _Transfer:
    sent_at, sending_s = timing.began_at + timing.connect_s, max((timing.network_s or 0) - rtt_s, 0)
    return _Transfer(
        timing.request_bytes * (timing.network_s is not None) + timing.answer_bytes,
        ((sent_at, sent_at + sending_s), (timing.ended_at - timing.answer_s, timing.ended_at)),
        is_timed=sending_s + timing.answer_s > _JITTER_S + _JITTER_OF_ROUND_TRIP * rtt_s,
    )


def _rate_bps(transfers: Collection[_Transfer]) -> float | None:
    """None unless most of the bytes took a time that can be told from jitter."""
    size_bytes = sum(transfer.size_bytes for transfer in transfers)
    if 2 * sum(transfer.size_bytes for transfer in transfers if transfer.is_timed) <= size_bytes:
        return None
    busy_s, busy_until = 0.0, -math.inf
    for start, end in sorted(span for transfer in transfers for span in transfer.spans):
        busy_s += max(end - max(start, busy_until), 0)
        busy_until = max(busy_until, end)
    return 8 * size_bytes / busy_s
