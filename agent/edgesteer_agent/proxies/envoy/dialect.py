"""Envoy, steered through runtime keys, with its clusters in a watched file. See envoy.yaml.j2."""

import json
import re
import signal
import time
from collections.abc import Iterator, Mapping, Sequence
from urllib.parse import urlencode

from edgesteer_agent.proxies.admin import exchange
from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.managed.dialect import DRAIN_S, Dialect, Stats
from edgesteer_agent.proxies.managed.process import ProxyProcess
from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.proxies.timings import Datagram
from edgesteer_agent.readings import INBOUND, LOCAL, Counts, Timing
from edgesteer_agent.routing import SCALE, Routing, whole_weights
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.runtime.host import write_atomically

_CLUSTERS = "clusters.yaml"
_TIMING = re.compile(rb"envoy\.cluster\.([a-z0-9_-]+)-([a-z0-9]+)\.upstream_rq_time:(\d{1,9})(?:\.\d+)?\|ms")
_LOAD_S = 3.0
# Envoy draws one number for a request, and takes it modulo SCALE to decide who stays and modulo the weights' total to
# choose a peer. A prime total makes the two choices independent.
_WEIGHT_TOTAL = 10_007
_HERE = {"local": LOCAL, "extra": LOCAL, "guest": INBOUND}
# Envoy counts a 5xx against a cluster for these too, though the request never left.
_UNSENT = (
    "upstream_rq_pending_overflow",
    "upstream_rq_active_overflow",
    "upstream_rq_pending_failure_eject",
    "upstream_cx_none_healthy",
)


class Envoy(Dialect):
    program = "envoy"

    def __init__(self, settings: AgentSettings, generation: int = 0) -> None:
        super().__init__(settings, generation)
        self._hosts: dict[str, dict[str, Address]] = {name.id: {} for name in settings.services}
        self._hosts_checked: set[str] = set()
        self._inbound_in_flight = dict.fromkeys(self._hosts, 0.0)

    def files(self, routings: Mapping[str, Routing], timing_port: int) -> dict[str, str]:
        keys = {key: value for name, routing in routings.items() for key, value in _keys(name, routing, 0).items()}
        hosts = {service: _hosts(routing) for service, routing in routings.items()}
        return {
            "envoy.yaml": self.render("envoy.yaml.j2", runtime=keys, timing_port=timing_port),
            _CLUSTERS: self.render("clusters.yaml.j2", hosts=hosts),
        }

    def arguments(self) -> list[str]:
        self._hosts_checked.clear()
        return ["-c", "envoy.yaml", "--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]

    def is_ready(self) -> bool:
        try:
            return "workers_started: 1" in self._ask("GET", "/stats?filter=workers_started")
        except ProxyError:
            return False

    def apply(self, service: str, routing: Routing) -> None:
        """Adds new hosts before the keys that use them, and removes old ones after."""
        if service not in self._hosts_checked:
            self._hosts = self._loaded_hosts()
            self._hosts_checked = set(self._hosts)
        self._load_hosts(service, self._hosts[service] | _hosts(routing))
        keys = _keys(service, routing, self._inbound_in_flight[service])
        if self._differing(keys):
            self._ask("POST", "/runtime_modify", urlencode(keys))
            if differing := self._differing(keys):
                raise ProxyError(f"Envoy ignored the update of {', '.join(differing[:3])}")
        self._load_hosts(service, _hosts(routing))

    def stats(self) -> dict[str, Stats]:
        services: dict[str, Stats] = {}
        for (service, role), values in self._values().items():
            stats = services.setdefault(service, Stats())
            if role == "devices":
                stats.arrivals = values.get("downstream_rq_total", 0)
                stats.failed = values.get("downstream_rq_5xx", 0)
            elif role in _HERE or role in SERVER_SLOTS:
                _add_cluster(stats, _HERE.get(role, role), values)
        for service, stats in services.items():
            self._inbound_in_flight[service] += (stats.in_flight.get(INBOUND, 0) - self._inbound_in_flight[service]) / 4
        return services

    def timings(self, datagrams: Sequence[Datagram]) -> Iterator[tuple[str, Timing]]:
        for line, ended_at in datagrams:
            if match := _TIMING.match(line):
                role = match[2].decode()
                yield match[1].decode(), Timing(_HERE.get(role, role), ended_at, (int(match[3]) + 0.5) / 1000)

    def drain(self, process: ProxyProcess) -> None:
        deadline = time.monotonic() + DRAIN_S
        self._ask("POST", "/drain_listeners?inboundonly")
        while time.monotonic() < deadline and any(v.get("downstream_rq_active") for v in self._values().values()):
            time.sleep(0.05)
        process.send(signal.SIGTERM)
        process.wait(2)

    def _ask(self, method: str, target: str, form: str = "") -> str:
        head = f"{method} {target} HTTP/1.1\r\nhost: admin\r\nconnection: close\r\ncontent-length: {len(form)}\r\n"
        request = f"{head}content-type: application/x-www-form-urlencoded\r\n\r\n{form}"
        head, _, body = exchange(self.folder / "envoy.sock", request).partition("\r\n\r\n")
        body = _unchunked(body) if "chunked" in head else body
        if not head.startswith("HTTP/1.1 200"):
            raise ProxyError(f"Envoy refused {method} {target}: {' '.join((body or head).split())[:200]}")
        return body

    def _values(self) -> dict[tuple[str, str], dict[str, int]]:
        """Counters and gauges, by service and by listener or cluster."""
        values: dict[tuple[str, str], dict[str, int]] = {}
        for line in self._ask("GET", "/stats?usedonly").splitlines():
            name, _, value = line.partition(": ")
            if value.isdigit() and len(parts := name.split(".")) == 3 and "-" in parts[1]:
                service, _, role = parts[1].rpartition("-")
                values.setdefault((service, role), {})[parts[2]] = int(value)
        return values

    def _differing(self, keys: Mapping[str, str]) -> list[str]:
        try:
            entries = json.loads(self._ask("GET", "/runtime"))["entries"]
        except ValueError:
            raise ProxyError("Envoy broke off its answer") from None
        return [key for key, value in keys.items() if entries.get(key, {}).get("final_value") != value]

    def _load_hosts(self, service: str, hosts: dict[str, Address]) -> None:
        if hosts == self._hosts[service]:
            return
        self._hosts_checked.clear()
        text = self.render("clusters.yaml.j2", hosts=self._hosts | {service: hosts})
        try:
            write_atomically(self.folder / _CLUSTERS, text.encode())  # Envoy notices only a rename
        except OSError as error:
            raise ProxyError(f"cannot write {self.folder / _CLUSTERS}: {error.strerror}") from None
        deadline = time.monotonic() + _LOAD_S
        while (loaded := self._loaded_hosts())[service] != hosts:
            if time.monotonic() > deadline:
                raise ProxyError(f"Envoy did not load {self.folder / _CLUSTERS}; see proxy.log beside it")
            time.sleep(0.02)
        self._hosts, self._hosts_checked = loaded, set(loaded)

    def _loaded_hosts(self) -> dict[str, dict[str, Address]]:
        hosts: dict[str, dict[str, Address]] = {service: {} for service in self._hosts}
        for line in self._ask("GET", "/clusters").splitlines():
            cluster, found, _ = line.partition("::health_flags::")
            name, _, address = cluster.partition("::")
            service, _, role = name.rpartition("-")
            if found and (role == "local" or role in SERVER_SLOTS):
                hosts[service][role] = Address(address)
        return hosts


def _hosts(routing: Routing) -> dict[str, Address]:
    return dict(routing.peers) | ({"local": routing.upstream} if routing.upstream else {})


def _keys(service: str, routing: Routing, inbound_in_flight: float) -> dict[str, str]:
    """Envoy counts requests in flight for each cluster, so the guests' usual number comes off the guard."""
    guarded = routing.guard is not None and bool(routing.weights)
    guard = max(round((routing.guard or 0) - inbound_in_flight), 1) if guarded else routing.limit
    local_share = routing.local_share if routing.weights else SCALE
    keys: dict[str, object] = {
        f"{service}.stay": f'{{"denominator":"TEN_THOUSAND","numerator":{local_share}}}',
        f"{service}.has_peers": 100 if routing.weights else 0,
        f"{service}.guarded": 100 if guarded else 0,
        f"{service}.refusing": 0 if routing.accepting else 100,
        f"circuit_breakers.{service}-local.default.max_requests": guard,
        f"circuit_breakers.{service}-extra.default.max_requests": routing.limit,
        f"circuit_breakers.{service}-guest.default.max_requests": routing.limit,
    }
    # Envoy refuses weights that are all zero, even on a route that is not in use.
    weights = whole_weights(routing.weights, _WEIGHT_TOTAL) or {SERVER_SLOTS[0]: 1}
    for server in SERVER_SLOTS:
        keys[f"{service}.weight.{service}-{server}"] = weights.get(server, 0)
        keys[f"{service}.any.{service}-{server}"] = int(server in (routing.peers or weights))
    return {key: str(value) for key, value in keys.items()}


def _add_cluster(stats: Stats, key: str, values: Mapping[str, int]) -> None:
    counts = Counts(
        requests=values.get("upstream_rq_total", 0),
        bytes=values.get("upstream_cx_tx_bytes_total", 0) + values.get("upstream_cx_rx_bytes_total", 0),
        errors=max(values.get("upstream_rq_5xx", 0) - sum(values.get(name, 0) for name in _UNSENT), 0),
    )
    stats.counts[key] = stats.counts.get(key, Counts()).plus(counts)
    stats.in_flight[key] = stats.in_flight.get(key, 0) + values.get("upstream_rq_active", 0)
    if values.get("membership_total"):
        stats.up[key] = stats.up.get(key, True) and bool(values.get("membership_healthy"))


def _unchunked(body: str) -> str:
    """The admin port's answers are ASCII, so characters count as bytes."""
    chunks, at = [], 0
    while (line_end := body.find("\r\n", at)) > 0 and (size := int(body[at:line_end], 16)):
        chunks.append(body[line_end + 2 : line_end + 2 + size])
        at = line_end + size + 4
    return "".join(chunks)
