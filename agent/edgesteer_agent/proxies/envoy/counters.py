"""A service's counters, from the filter's report and Envoy's statistics.

A request is counted when its answer's head comes, so that a stream counts at once, or else when it ends.
"""

from collections.abc import Mapping

from edgesteer_agent.proxies.envoy.outcomes import EndedRequest, outcome
from edgesteer_agent.proxies.managed.dialect import Stats
from edgesteer_agent.readings import INBOUND, LOCAL, Counts

_HERE = {"home": LOCAL, "inbound": INBOUND}


def stats_of(report: Mapping[str, int], statistics: Mapping[str, int]) -> dict[str, Stats]:
    services: dict[str, Stats] = {}
    for name, value in report.items():
        service, kind, place, *_ = f"{name}.".split(".")
        if service not in services:
            services[service] = Stats(counts={LOCAL: Counts(), INBOUND: Counts()})
        _add_reported(services[service], kind, _HERE.get(place, place), value)
    for name, value in statistics.items():
        _, kind, _, words = name.split(".", 3)
        ended = outcome(words)
        _add_ended(services[ended.service], kind, ended, value)
    return services


def _add_reported(stats: Stats, kind: str, destination: str, value: int) -> None:
    if kind == "arrivals":
        stats.arrivals = value
    elif kind == "in_flight":
        stats.in_flight[destination] = value
    elif kind == "up":
        stats.up[destination] = bool(value)
    elif kind in ("answers", "tunnels"):
        _add(stats, destination, Counts(requests=value))
        if kind == "answers":
            stats.answers[destination] = value


def _add_ended(stats: Stats, kind: str, ended: EndedRequest, value: int) -> None:
    if kind != "requests":
        if ended.destination:
            _add(stats, ended.destination, Counts(bytes=value))
        return
    if ended.home == LOCAL and ended.caller_got >= 500:
        stats.failed += value
    if ended.destination:
        is_error = ended.status >= 500 or (ended.is_broken and ended.status != 101)
        _add(stats, ended.destination, Counts(value * (not ended.is_counted), 0, value * is_error))
        if ended.status and not ended.is_counted:
            stats.answers[ended.destination] = stats.answers.get(ended.destination, 0) + value


def _add(stats: Stats, destination: str, counts: Counts) -> None:
    stats.counts[destination] = stats.counts.get(destination, Counts()).plus(counts)
