"""The agent's metrics, read from its last report at each scrape. They need neither the broker nor the controller."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from http.server import ThreadingHTTPServer
from importlib.metadata import version

from prometheus_client import CollectorRegistry, MetricsHandler, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgesteer_agent.daemon import Agent
from edgesteer_common.names import Name
from edgesteer_common.protocol.histogram import percentile_s
from edgesteer_common.protocol.messages import Forwarding, Link, Report, ServiceReport, Totals

_STATES = ("local", "plan", "fallback")

_OF_SERVICE: dict[str, tuple[str, Callable[[ServiceReport], float | None]]] = {
    "service_up": (
        "1 if the local service is well; absent if the site has none.",
        lambda part: None if part.health == "absent" else part.health == "up",
    ),
    "plan_error": ("1 if the latest plan is not wholly applied.", lambda part: part.in_force.error is not None),
    "workers": ("Requests that the service works on at once, as learned.", lambda part: part.workers),
    "configured_workers": ("The first guess at that in the settings.", lambda part: part.configured_workers),
    "max_in_flight_requests": ("The most that the service is given at once.", lambda part: part.max_in_flight),
    "uplink_bits_per_second": ("The service's part of the uplink, once learned.", lambda part: part.uplink_bps),
    "latency_p50_seconds": ("Median latency in the last slot.", lambda part: percentile_s(part.latencies, 50)),
    "latency_p99_seconds": ("99th percentile in the last slot.", lambda part: percentile_s(part.latencies, 99)),
    "capacity_per_second": ("Requests that the service can serve, once learned.", lambda part: part.capacity_rps),
    "in_flight_requests": ("Requests at the service now.", lambda part: part.in_flight),
    "guest_requests_total": ("Requests served for other sites.", lambda part: part.inbound.requests),
    "failed_requests_total": ("Answers of 5xx that devices got.", lambda part: part.failed),
}
_OF_DESTINATION: dict[str, tuple[str, Callable[[Totals], float]]] = {
    "requests_total": ("Devices' requests, by the id of the site that got them.", lambda sent: sent.requests),
    "errors_total": ("Those of the requests that ended in an error.", lambda sent: sent.errors),
    "transferred_bytes_total": ("Bytes of the requests and their answers.", lambda sent: sent.bytes),
    "timed_requests_total": ("Those of the requests that were timed.", lambda sent: sent.timed),
    "latency_seconds_total": ("Latency of the timed requests, added up.", lambda sent: sent.latency_s),
}
_OF_LINK: dict[str, tuple[str, Callable[[Link], float | None]]] = {
    "peer_up": ("1 if the peer passes its checks.", lambda link: link.up),
    "peer_round_trip_seconds": ("Round trip to the peer's proxy.", lambda link: link.rtt_s),
}
_OF_FORWARDING: dict[str, tuple[str, Callable[[Forwarding], float | None]]] = {
    "peer_bits_per_second": ("The service's part of the link, once learned.", lambda seen: seen.bandwidth_bps),
    "peer_ejected": ("1 if requests fail at the peer, and succeed elsewhere.", lambda seen: seen.ejected),
}

_Samples = Iterable[tuple[Sequence[str], float | None]]


@contextmanager
def serving_metrics(agent: Agent, site: Name, listener: socket.socket) -> Iterator[None]:
    """In a thread, while the block lasts."""
    registry = CollectorRegistry()
    registry.register(_AgentMetrics(agent, site))
    ProcessCollector(registry=registry)
    with ThreadingHTTPServer(("", 0), MetricsHandler.factory(registry), bind_and_activate=False) as server:
        server.socket.close()
        server.socket = listener
        threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


class _AgentMetrics(Collector):
    def __init__(self, agent: Agent, site: Name) -> None:
        self._agent = agent
        self._site = str(site)
        self._release = version("edgesteer")

    def collect(self) -> Iterator[Metric]:
        agent = self._agent
        yield self._family("build_info", "The release that runs.", ["version"], [([self._release], 1)])
        yield self._family("broker_connected", "1 if the broker is connected.", [], [([], agent.session.connected)])
        for name, meaning, counts in (
            ("ignored_plans_total", "Plans that were not followed.", agent.site.ignored_plans),
            ("dropped_messages_total", "Messages that were dropped.", agent.session.inbox.dropped),
        ):
            yield self._family(name, meaning, ["reason"], (([key], count) for key, count in dict(counts).items()))
        if report := agent.last_report:
            yield from self._services(report)
            yield from self._peers(report.services)

    def _services(self, report: Report) -> Iterator[Metric]:
        parts = report.services
        for name, (meaning, read) in _OF_SERVICE.items():
            yield self._family(name, meaning, ["service"], (([part.name], read(part)) for part in parts))
        arrivals = (([part.name], part.arrivals / report.interval_s) for part in parts)
        yield self._family("arrivals_per_second", "Requests from devices in the last slot.", ["service"], arrivals)
        states = (([part.name, state], part.in_force.state == state) for part in parts for state in _STATES)
        yield self._family("state", "1 for what the proxy follows now.", ["service", "state"], states)

    def _peers(self, parts: list[ServiceReport]) -> Iterator[Metric]:
        for name, (meaning, of_totals) in _OF_DESTINATION.items():
            sent = (([part.name, to], of_totals(totals)) for part in parts for to, totals in part.totals.items())
            yield self._family(name, meaning, ["service", "destination"], sent)
        for name, (meaning, of_link) in _OF_LINK.items():
            links = (([part.name, peer], of_link(link)) for part in parts for peer, link in part.links.items())
            yield self._family(name, meaning, ["service", "peer"], links)
        for name, (meaning, of_forwarding) in _OF_FORWARDING.items():
            seen = (
                ([part.name, peer], of_forwarding(part.forwarding.get(peer, Forwarding())))
                for part in parts
                for peer in part.links
            )
            yield self._family(name, meaning, ["service", "peer"], seen)

    def _family(self, name: str, meaning: str, labels: Sequence[str], samples: _Samples) -> Metric:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"edgesteer_agent_{name}", meaning, labels=["site", *labels])
        for values, number in samples:
            if number is not None:
                family.add_metric([self._site, *values], float(number))
        return family
