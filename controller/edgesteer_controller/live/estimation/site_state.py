"""What the controller knows of one service at one site."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

from edgesteer_common.names import name_id
from edgesteer_common.protocol.messages import Link, Report, ServiceReport, Totals
from edgesteer_controller.live.cluster.membership import SILENT_SLOTS
from edgesteer_controller.live.estimation.forecast import Forecast

UNTRIED = Link(up=True)
"""What is assumed of a link that the site has not reported on."""

_SLOW_START_STEP = 0.2
_MAX_BACKLOG_S = 60.0
_SWAP_BURST_SLOTS = 30.0
_SWAP_EVERY_S = 120.0
_PERCENTILE_SLOTS = 10
_NOTHING = Totals()


@dataclass
class Traffic:
    """What happened between the last two reports. `sent` is by destination, the site itself included."""

    arrival_rps: float = 0.0
    failed_rps: float = 0.0
    inbound_rps: float = 0.0
    sent_rps: dict[str, float] = field(default_factory=dict)
    latency_s: float | None = None


class SiteState:
    def __init__(self, report: Report, part: ServiceReport, slot_s: float, now: float) -> None:
        self.report, self.part = report, part
        self.forecast = Forecast()
        self.traffic = Traffic()
        self.latencies: Counter[int] = Counter()
        self._reported_latencies: deque[dict[int, int]] = deque()
        self.heard_at = now
        self.uncharged = True
        self.peers: list[str] = []
        self.slow_start = 1.0 if part.inbound.requests else 0.0  # it is new only to this controller
        self._slot_s = slot_s
        self._swaps_left = _SWAP_BURST_SLOTS
        self._backlogs: dict[str, tuple[float, int, float]] = {}  # by peer: seconds, after so many bytes, and when
        self.forecast.observe(max(part.arrivals - part.rejected, 0), report.interval_s, slot_s)

    @property
    def name(self) -> str:
        return self.report.site

    @property
    def learned_from(self) -> float:
        """How many answers its capacity rests on; endless if that does not come from a curve of its timings."""
        if self.part.residual_s is None:
            return math.inf
        return max(self.part.inbound.timed + self.part.totals.get(name_id(self.name), _NOTHING).timed, 1)

    @property
    def open_peers(self) -> set[str]:
        return set(self.peers) - self.closed_peers

    @property
    def closed_peers(self) -> set[str]:
        """Those that fail the site's checks, or that it has ejected."""
        down = {peer for peer, link in self.part.links.items() if not link.up}
        return down | {peer for peer, forwarding in self.part.forwarding.items() if forwarding.ejected}

    def link_backlog_s(self, peer: str, bandwidth_bps: float) -> float:
        """The queue that a link of this bandwidth would now have. Counted as delay, it holds a faster link to that."""
        sent_bytes = self.part.totals.get(peer, _NOTHING).bytes
        backlog_s, before_bytes, at = self._backlogs.get(peer, (0.0, sent_bytes, self.heard_at))
        backlog_s += 8 * max(sent_bytes - before_bytes, 0) / max(bandwidth_bps, 1e-9) - (self.heard_at - at)
        backlog_s = min(max(backlog_s, 0), _MAX_BACKLOG_S)
        self._backlogs[peer] = backlog_s, sent_bytes, self.heard_at
        return backlog_s

    def update(self, report: Report, part: ServiceReport, now: float) -> None:
        self.forecast.observe(max(part.arrivals - part.rejected, 0), report.interval_s, self._slot_s)
        follows = (report.agent_epoch, report.proxy_epoch) == (
            self.report.agent_epoch,
            self.report.proxy_epoch,
        ) and report.seq > self.report.seq
        if follows and report.interval_s > self._slot_s / 10:
            self.traffic = _traffic(self.part, part, report.interval_s, report.seq - self.report.seq)
        self.report, self.part, self.heard_at, self.uncharged = report, part, now, True
        self._keep_latencies(part.latencies)

    def _keep_latencies(self, latest: dict[int, int]) -> None:
        self._reported_latencies.append(latest)
        self.latencies.update(latest)
        if len(self._reported_latencies) > _PERCENTILE_SLOTS:
            self.latencies.subtract(self._reported_latencies.popleft())

    def is_silent(self, now: float) -> bool:
        return now - self.heard_at > SILENT_SLOTS * max(self._slot_s, min(self.report.interval_s, 1.0))

    def may_swap(self, is_short: bool) -> bool:
        """Call each slot. Each new peer costs the site a write to flash, so a search that finds no help slows down."""
        self._swaps_left = min(self._swaps_left + self._slot_s / _SWAP_EVERY_S, _SWAP_BURST_SLOTS)
        granted = is_short and self._swaps_left >= 1
        self._swaps_left -= granted
        return granted

    def step_slow_start(self, serving: bool) -> None:
        """A site that starts to serve offers its spare capacity bit by bit: its caches and pools are cold."""
        self.slow_start = min(max(self.slow_start, _SLOW_START_STEP) + _SLOW_START_STEP, 1.0) if serving else 0.0


def _traffic(before: ServiceReport, after: ServiceReport, interval_s: float, reports: int) -> Traffic:
    span_s = interval_s * reports
    pairs = {site: (before.totals.get(site, _NOTHING), total) for site, total in after.totals.items()}
    timed = sum(new.timed - old.timed for old, new in pairs.values())
    latency_s = math.fsum(new.latency_s - old.latency_s for old, new in pairs.values())
    return Traffic(
        arrival_rps=after.arrivals / interval_s,
        failed_rps=max(after.failed - before.failed, 0) / span_s,
        inbound_rps=max(after.inbound.requests - before.inbound.requests, 0) / span_s,
        sent_rps={
            site: (new.requests - old.requests) / span_s
            for site, (old, new) in pairs.items()
            if new.requests > old.requests
        },
        latency_s=max(latency_s, 0) / timed if timed > 0 else None,
    )
