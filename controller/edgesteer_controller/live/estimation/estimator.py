"""From what the sites have reported to this slot's `Snapshot`."""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from edgesteer_common.protocol.messages import MAX_PEERS, ServiceReport
from edgesteer_controller.live.estimation.link_state import link_arrays
from edgesteer_controller.live.estimation.neighbours import choose_peers
from edgesteer_controller.live.estimation.site_state import SiteState
from edgesteer_controller.live.estimation.snapshot import BUSY, Snapshot
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.storage.checkpoint import Checkpoint
from edgesteer_controller.live.view import SiteStatus

_SERVICE_S = 0.02  # a guess, for the first slots only
_MAX_IN_FLIGHT = 10**6
_PRIOR_ANSWERS = 8
_DECAY_TO_PRIOR = 0.8  # each slot
_RELEASED_WAIT_S = 2.0  # the default `max_wait`, for an agent that does not give its limits
_WAIT_FACTORS = 0.5, 2.0  # from constant service times, to a variation of 1.7


@dataclass(frozen=True)
class Estimate:
    """`sites` names the rows of `snapshot`. A site state's `peers` names the columns of its row."""

    sites: list[str]
    statuses: dict[str, SiteStatus]
    snapshot: Snapshot


class Estimator:
    def __init__(self, sites_heard: Mapping[str, SiteState], links: Links) -> None:
        self._sites_heard = sites_heard
        self._links = links
        self._rng = random.Random(0)

    def estimate(self, state: Checkpoint, now: float) -> Estimate:
        sites = sorted(self._sites_heard)
        statuses = self.statuses(state, now)
        sites_heard = [self._sites_heard[site] for site in sites]
        present = np.array([statuses[site] not in ("lost", "left") for site in sites])
        demand_rps = np.array([site_state.forecast.rps for site_state in sites_heard]) * present
        workers = np.array([site_state.part.workers for site_state in sites_heard], np.int64)
        serving = np.array([self._serves(site, statuses[site]) for site in sites])
        capacity_rps = workers / self._service_times(sites, state) * serving
        if present.any():  # if all are lost at once, it is the broker that is gone
            for site_state, serves in zip(sites_heard, serving, strict=True):
                site_state.step_slow_start(bool(serves))
        spare_rps = np.maximum(capacity_rps - demand_rps, 0)
        ramped_rps = capacity_rps - spare_rps * (1 - np.array([site_state.slow_start for site_state in sites_heard]))
        self._choose_peers(sites, statuses, dict(zip(sites, (capacity_rps - demand_rps).tolist(), strict=True)))
        parts = [site_state.part for site_state in sites_heard]
        limits = np.array(list(map(_limits, parts, capacity_rps)), np.int64)
        snapshot = Snapshot(
            demand_rps,
            np.array([site_state.forecast.noise() ** 2 for site_state in sites_heard]),
            capacity_rps,
            ramped_rps,
            workers,
            np.clip([(part.residual_s or 0) * (part.capacity_rps or 0) or 1.0 for part in parts], *_WAIT_FACTORS),
            np.array([min(part.in_flight, _MAX_IN_FLIGHT) for part in parts], np.int64) * serving,
            limits[:, 0].copy(),
            limits[:, 1].copy(),
            np.array([part.abilities.guard for part in parts]),
            np.array([part.abilities.windows for part in parts]),
            *link_arrays(dict(zip(sites, sites_heard, strict=True)), self._links, serving, state.bytes_per_forward),
        )
        return Estimate(sites, statuses, snapshot)

    def statuses(self, state: Checkpoint, now: float) -> dict[str, SiteStatus]:
        """A site whose agent is silent is still there while some peer's proxy can reach its proxy."""
        silent = {site for site, site_state in self._sites_heard.items() if site_state.is_silent(now)}
        speaking = [site_state for site, site_state in self._sites_heard.items() if site not in silent]
        reached = (
            {peer for site_state in speaking for peer, link in site_state.part.links.items() if link.up}
            if silent
            else ()
        )

        def status(site: str, site_state: SiteState) -> SiteStatus:
            if site_state.report.leaving:
                return "left"
            if site in silent:
                return "silent" if site in reached and site not in state.drained else "lost"
            return "drained" if site in state.drained else site_state.part.health

        return {site: status(site, site_state) for site, site_state in self._sites_heard.items()}

    def _serves(self, site: str, status: SiteStatus) -> bool:
        part = self._sites_heard[site].part
        return status in ("up", "silent") and part.health == "up" and part.workers > 0 and part.capacity_rps != 0

    def _service_times(self, sites: list[str], state: Checkpoint) -> np.ndarray:
        """As reported, else as remembered, else like the other sites'."""
        for site in sites:
            part = self._sites_heard[site].part
            if part.capacity_rps and part.workers:
                state.service_s[site] = min(max(part.workers / part.capacity_rps, 1e-6), 1e6)
        usual_s = median_low(state.service_s.values()) if state.service_s else self._first_guess_s()
        if any(each.forecast.rps > BUSY * (each.part.capacity_rps or 0) for each in self._sites_heard.values()):
            # A site that seems slow may be sent nothing, and so never show that it is well again.
            for site in sites:
                if self._sites_heard[site].part.capacity_rps is None and state.service_s.get(site, 0) > usual_s:
                    state.service_s[site] = max(state.service_s[site] * _DECAY_TO_PRIOR, usual_s)
        service_s = np.array([state.service_s.get(site, usual_s) for site in sites])
        return _pooled(service_s, np.array([self._sites_heard[site].learned_from for site in sites], float))

    def _first_guess_s(self) -> float:
        """Before any answer, Little's law shows whether requests are slow."""
        in_flight = sum(min(each.part.in_flight, _MAX_IN_FLIGHT) for each in self._sites_heard.values())
        latest_rps = sum(each.part.arrivals / each.report.interval_s for each in self._sites_heard.values())
        return max(in_flight / max(latest_rps, 1), _SERVICE_S)

    def _choose_peers(self, sites: list[str], statuses: Mapping[str, SiteStatus], spare: Mapping[str, float]) -> None:
        """A peer that is down stays on the list, so that proxies go on checking it; one that has left does not.

        A drained peer stays only if it may hold sessions, which must still reach it.
        """
        hosts = {site: spare[site] for site in sites if self._sites_heard[site].part.address}
        draining = {site for site in hosts if statuses[site] == "drained" and not self._sites_heard[site].part.sticky}
        hosts = {site: rps for site, rps in hosts.items() if statuses[site] != "left" and site not in draining}
        for site in sites:
            site_state = self._sites_heard[site]
            known = site_state.peers or list(site_state.part.links)  # after a takeover, keep the peers that it has
            closed = site_state.closed_peers
            worth = {peer: rps for peer, rps in site_state.traffic.sent_rps.items() if peer != site}
            is_short = closed.issuperset(known) or (
                spare[site] < 0 and -spare[site] > sum(max(hosts.get(peer, 0), 0) for peer in {*known} - closed) / 2
            )
            worth |= dict.fromkeys(closed, -1.0)
            must_swap = site_state.may_swap(is_short and len(known) == MAX_PEERS)
            site_state.peers = choose_peers(known, hosts, self._links.barred(site), worth, must_swap, self._rng)


def _pooled(service_s: np.ndarray, answers: np.ndarray) -> np.ndarray:
    """A site's first few answers say less of its speed than all the sites' do, so it starts from their mean."""
    logs = np.log(service_s)
    usual = np.average(logs, weights=np.minimum(answers, _PRIOR_ANSWERS))
    shrinkage = np.where(answers < 10 * _PRIOR_ANSWERS, _PRIOR_ANSWERS / (_PRIOR_ANSWERS + answers), 0)
    pooled_s: np.ndarray = service_s * np.exp((usual - logs) * shrinkage)
    return pooled_s


def _limits(part: ServiceReport, capacity_rps: float) -> tuple[int, int]:
    """The most in flight at which the site takes its own requests, and other sites'."""
    own = part.queue_limit or min(int(part.workers + capacity_rps * _RELEASED_WAIT_S) + 1, _MAX_IN_FLIGHT)
    return own, own if part.inbound_limit is None else part.inbound_limit
