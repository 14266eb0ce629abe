"""Recorded demand, with all else that a scenario needs."""

from statistics import median

import numpy as np

from edgesteer_common.names import name_id
from edgesteer_controller.live.history.archive import Archive, Ring, ring_for
from edgesteer_controller.live.links import Links
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.status.shapes import Demand
from edgesteer_controller.live.view import ServiceView
from edgesteer_controller.problem.data import Floats
from edgesteer_controller.web.refusal import Refusal

MAX_CELLS = 3_000_000
_UNLIMITED_BPS = 1e15
_GUESSED_RTT_S = 0.02
_GUESSED_BYTES = 1000.0


def recorded_demand(
    archive: Archive, settings: ControllerSettings, view: ServiceView, span_s: float | None, now: float
) -> Demand:
    """The last `span_s`, or all, in the finest steps that were kept for so long. Links are as they are now."""
    span_s = min(archive.recorded_s(view.id, now), span_s or np.inf)
    ring = ring_for(span_s)
    names, workers, times, rates = _read(archive, view, ring, now - span_s, now)
    slot_s = max(float(ring.step_s), float(settings.slot))
    request_bytes = view.bytes_per_forward or _GUESSED_BYTES
    bandwidth_bps, link_cost = _link_terms(Links(settings, view.id), list(names), request_bytes)
    rtt_s, guessed_links = _round_trips(view, list(names))
    # Rounding the running total keeps a quiet site's fraction of a request a slot.
    requests = np.diff(np.rint(np.cumsum(rates[0] * slot_s, axis=0)), axis=0, prepend=0)
    capacity_rps = rates[1]
    room = (capacity_rps > 0) @ np.floor(bandwidth_bps * slot_s / (8 * request_bytes)).T
    servable = np.where(capacity_rps > 0, requests, np.minimum(requests, room))
    return Demand(
        service=view.name,
        sites=list(names.values()),
        slot_s=slot_s,
        unix_s=times,
        requests=servable.astype(np.int64).tolist(),
        unservable_requests=int((requests - servable).sum()),
        capacity_rps=capacity_rps.tolist(),
        workers=workers,
        request_bytes=request_bytes,
        bandwidth_bps=bandwidth_bps.tolist(),
        link_cost=link_cost.tolist(),
        rtt_s=rtt_s.tolist(),
        guessed_links=guessed_links,
        budget_per_s=view.budget.per_s,
        period_s=view.budget.period_s,
        period="fixed" if settings.service(view.id).budget_start else "rolling",
    )


def _read(
    archive: Archive, view: ServiceView, ring: Ring, since: float, until: float
) -> tuple[dict[str, str], list[int], list[int], Floats]:
    """Names by id, workers and times; then arrivals and capacities, each with a row a step and a column a site."""
    columns: dict[str, int] = {}
    names, workers, times, rows = {}, {}, [], []
    for unix_s, sample in archive.samples(view.id, ring, ring.start_of(since), until):
        for name, load in sample.loads.items():
            columns.setdefault(site := name_id(name), len(columns))
            names[site], workers[site] = name, max(load.workers, 1)
        times.append(unix_s)
        rows.append((np.array([columns[name_id(name)] for name in sample.loads]), np.array([*sample.loads.values()])))
        if len(rows) * len(columns) > MAX_CELLS:
            raise Refusal(413, f"that is over the limit of {MAX_CELLS:,} slots times sites. Export less, with --last.")
    if not rows:
        raise Refusal(404, f"no demand for '{view.name}' is recorded in that time. Let its agents report for a while.")
    rates = np.zeros((2, len(rows), len(columns)))
    for row, (places, loads) in enumerate(rows):
        rates[:, row, places] = loads[:, :2].T
    return names, list(workers.values()), times, rates


def _link_terms(links: Links, sites: list[str], request_bytes: float) -> tuple[Floats, Floats]:
    bandwidth_bps, cost = np.zeros((2, len(sites), len(sites)))
    for row, site in enumerate(sites):
        terms = [links.between(site, peer) for peer in sites]
        bandwidth_bps[row] = [min(each.bandwidth_bps, _UNLIMITED_BPS) * each.allow for each in terms]
        cost[row] = [each.charge(1, request_bytes) for each in terms]
        bandwidth_bps[row, row] = cost[row, row] = 0
    return bandwidth_bps, cost


def _round_trips(view: ServiceView, sites: list[str]) -> tuple[Floats, int]:
    """A pair that was measured in neither direction gets the median. Also says how many did."""
    place = {site: number for number, site in enumerate(sites)}
    measured = {
        (place[site.id], place[flow.to]): flow.rtt_s
        for site in view.sites
        for flow in site.flows
        if flow.rtt_s is not None and site.id in place and flow.to in place
    }
    measured = {(to, origin): rtt_s for (origin, to), rtt_s in measured.items()} | measured
    matrix = np.full((len(sites), len(sites)), median(measured.values()) if measured else _GUESSED_RTT_S)
    for pair, rtt_s in measured.items():
        matrix[pair] = rtt_s
    np.fill_diagonal(matrix, 0)
    return matrix.round(6), len(sites) * (len(sites) - 1) - len(measured)
