"""The controller's metrics, read from the last slot's views at each scrape. An unknown value has no sample."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.history.archive import Archive
from edgesteer_controller.live.view import FlowView, ServiceView, SiteView
from edgesteer_controller.web.health import RELEASE, expects_plan, is_heard

_MODES = get_args(ServiceView.__annotations__["mode"])
_NOTABLE_SHARE = 0.005  # a site has up to 16 links, and most carry nothing

_OF_SERVICE: dict[str, tuple[str, Callable[[ServiceView], float | None]]] = {
    "leading": ("1 if this controller plans for the service.", lambda view: view.leading),
    "solve_seconds": ("Time that the last slot's decision took.", lambda view: view.solve_s),
    "latency_seconds": ("Measured mean latency in the last slot.", lambda view: view.latency_s),
    "latency_p50_seconds": ("Median latency over the last ten slots.", lambda view: view.p50_s),
    "latency_p99_seconds": ("99th percentile of latency over the last ten slots.", lambda view: view.p99_s),
    "predicted_latency_seconds": (
        "Mean latency that the model expects under the plan.",
        lambda view: view.prediction.latency_s if view.prediction else None,
    ),
    "predicted_unsteered_latency_seconds": (
        "Mean latency that the model expects with no forwarding; absent if a site would be overloaded.",
        lambda view: view.prediction.unsteered_latency_s if view.prediction else None,
    ),
    "predicted_spend_per_second": (
        "Spend that the model expects under the plan.",
        lambda view: view.prediction.spend_per_s if view.prediction else None,
    ),
    "forwards_total": ("Requests forwarded between sites.", lambda view: view.budget.total_forwards),
    "spend_total": ("Measured cost of all forwards.", lambda view: view.budget.total_spend),
    "budget_per_second": ("The budget in force; absent if there is none.", lambda view: view.budget.per_s),
    "budget_period_seconds": ("Span over which the budget must hold.", lambda view: view.budget.period_s),
    "budget_spent": ("Spend so far in this period.", lambda view: view.budget.spent),
    "budget_projected": ("Spend expected by the end of this period.", lambda view: view.budget.projected),
    "budget_least_per_second": ("The least spend that serves everyone.", lambda view: view.budget.least_per_s),
    "budget_exceeded": ("1 if the period's budget is used up or cannot be met.", lambda view: view.budget.over),
    "price_seconds": ("Delay that one unit of cost must save.", lambda view: view.budget.price_s),
}
_OF_SITE: dict[str, tuple[str, Callable[[SiteView], float | None]]] = {
    "reporting": ("1 if the site's agent is heard.", is_heard),
    "drained": ("1 if an operator has drained the site.", lambda site: site.drained),
    "report_age_seconds": ("Age of the site's last report.", lambda site: site.report_age_s),
    "arrivals_per_second": ("Requests from the site's own devices.", lambda site: site.arrival_rps),
    "served_per_second": ("Requests served at the site, other sites' included.", lambda site: site.served_rps),
    "failed_per_second": ("Answers of 5xx that the site's devices got.", lambda site: site.failed_rps),
    "capacity_per_second": ("Requests that the site can serve.", lambda site: site.capacity_rps),
    "in_flight_requests": ("Requests at the site's service now.", lambda site: site.in_flight),
    "open_links": ("Serving peers that the site can reach.", lambda site: site.open_links),
    "latency_seconds": ("Mean latency that the site's devices saw.", lambda site: site.latency_s),
    "latency_p50_seconds": ("Their median latency over the last ten slots.", lambda site: site.p50_s),
    "latency_p99_seconds": ("Their 99th percentile over the last ten slots.", lambda site: site.p99_s),
    "workers": ("Requests that the service works on at once, as learned.", lambda site: site.workers),
    "configured_workers": ("The first guess at that in the site's settings.", lambda site: site.configured_workers),
    "max_in_flight_requests": ("The most that the service is given at once.", lambda site: site.max_in_flight),
    "uplink_bits_per_second": ("The service's part of the uplink, as learned.", lambda site: site.uplink_bps),
}
_OF_FLOW: dict[str, tuple[str, Callable[[FlowView], float | None]]] = {
    "planned_ratio": ("Share of the site's requests planned for the peer.", lambda flow: flow.planned_share),
    "realised_ratio": ("Share of the site's requests that went to the peer.", lambda flow: flow.realised_share),
    "bits_per_second": ("The service's part of the link, as learned.", lambda flow: flow.bandwidth_bps),
    "configured_bits_per_second": ("The link's bandwidth in the settings.", lambda flow: flow.configured_bandwidth_bps),
    "ejected": ("1 if the site's requests fail at the peer, and succeed elsewhere.", lambda flow: flow.ejected),
}


class ControllerMetrics(Collector):
    def __init__(self, controller: Controller, archive: Archive) -> None:
        self._controller = controller
        self._archive = archive

    def collect(self) -> Iterator[Metric]:
        views = self._controller.views
        yield from self._own()
        yield from _services(views)
        yield from _sites(views)
        yield from _flows(views)

    def _own(self) -> Iterator[Metric]:
        own = self._controller
        for name, meaning, value in (
            ("ready", "1 if the solver is compiled and the broker is connected.", own.is_ready),
            ("broker_connected", "1 if the broker is connected.", own.session.connected),
            ("slots_total", "Slots that were run.", own.slots),
            ("missed_slots_total", "Slots that were skipped because the one before ran late.", own.missed_slots),
            ("slot_seconds", "Length of a slot.", own.settings.slot),
            ("slot_busy_seconds", "Time that the last slot's work took.", own.slot_busy_s),
            ("slot_age_seconds", "Time since the last slot ended.", time.monotonic() - own.ticked_at),
        ):
            yield _family(name, meaning, (), [((), value)])
        yield _family("build_info", "The release that runs.", ["version"], [([RELEASE], 1)])
        files = [(["controller.db"], not own.store.database.trouble), (["history.db"], not self._archive.trouble)]
        yield _family("storage_ok", "1 if the file's last use worked.", ["file"], files)
        dropped = [([reason], count) for reason, count in own.dropped_messages.items()]
        yield _family("dropped_messages_total", "Messages that were dropped.", ["reason"], dropped)


def _services(views: list[ServiceView]) -> Iterator[Metric]:
    for name, (meaning, read) in _OF_SERVICE.items():
        yield _family(name, meaning, ["service"], (([view.name], read(view)) for view in views))
    modes = (([view.name, mode], view.mode == mode) for view in views for mode in _MODES)
    yield _family("mode", "1 for the service's present mode.", ["service", "mode"], modes)


def _sites(views: list[ServiceView]) -> Iterator[Metric]:
    labels, sites = ["service", "site"], [(view, site) for view in views for site in view.sites]
    for name, (meaning, read) in _OF_SITE.items():
        samples = [([view.name, site.name], read(site)) for view, site in sites]
        if name == "reporting":
            samples += [([view.name, site], 0) for view in views for site in view.missing]
        yield _family(f"site_{name}", meaning, labels, samples)
    statuses = (([view.name, site.name, site.status], 1) for view, site in sites)
    yield _family("site_status", "1, with the site's present status.", [*labels, "status"], statuses)
    limits = (([view.name, site.name, site.limited_by], 1) for view, site in sites if site.limited_by)
    yield _family("site_limited_by", "1, with what limits the site now.", [*labels, "limit"], limits)
    applied = (([view.name, site.name], site.plan_applied) for view, site in sites if expects_plan(view, site))
    yield _family("site_plan_applied", "1 if the proxy follows the plan; absent if none is due.", labels, applied)


def _flows(views: list[ServiceView]) -> Iterator[Metric]:
    flows = [
        ([view.name, site.name, names.get(flow.to, flow.to)], flow)
        for view in views
        for names in [{site.id: site.name for site in view.sites}]
        for site in view.sites
        for flow in site.flows
        if max(flow.planned_share, flow.realised_share) >= _NOTABLE_SHARE or flow.ejected or flow.bandwidth_bps
    ]
    for name, (meaning, read) in _OF_FLOW.items():
        yield _family(f"flow_{name}", meaning, ["service", "site", "peer"], ((at, read(flow)) for at, flow in flows))


def _family(
    name: str, meaning: str, labels: Sequence[str], samples: Iterable[tuple[Sequence[str], float | None]]
) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"edgesteer_{name}", meaning, labels=labels)
    for values, number in samples:
        if number is not None:
            family.add_metric(values, float(number))
    return family
