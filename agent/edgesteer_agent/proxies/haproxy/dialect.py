"""HAProxy, steered through one map entry for each service. See haproxy.cfg.j2."""

import re
import signal
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket, number, server_counts, server_is_up
from edgesteer_agent.proxies.managed.dialect import DRAIN_S, Dialect, Stats
from edgesteer_agent.proxies.managed.process import ProxyProcess
from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.proxies.timings import Datagram
from edgesteer_agent.readings import INBOUND, LOCAL, Timing
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address

_MAP = "routing.map"
_TIMING = re.compile(rb"([a-z0-9_-]+)-([a-z0-9]+):(\d{1,9})\|ms")
_HERE = {"local": LOCAL, "guest": INBOUND}
_NO_GUARD = 2**31
_FORCED_MAINTENANCE = 0x01 | 0x20  # bits of srv_admin_state: set by hand, or for want of an address
_ADDRESS_REPLIES = ("IP changed", "no need to change", "port changed", "nothing changed")


class HAProxy(Dialect):
    program = "haproxy"

    def __init__(self, settings: AgentSettings) -> None:
        super().__init__(settings)
        self._socket = HAProxySocket(self.folder / "haproxy.sock")

    def files(self, routings: Mapping[str, Routing], timing_port: int) -> dict[str, str]:
        return {
            "haproxy.cfg": self.render("haproxy.cfg.j2", routings=routings, timing_port=timing_port),
            _MAP: "".join(f"{service} {_entry(routing)}\n" for service, routing in routings.items()),
        }

    def arguments(self) -> list[str]:
        return ["-db", "-f", "haproxy.cfg"]

    def is_ready(self) -> bool:
        try:
            return "Pid:" in self._socket.ask("show info")
        except ProxyError:
            return False

    def apply(self, service: str, routing: Routing) -> None:
        """Opens new servers before the entry that uses them, and closes old ones after it."""
        wanted = _servers(service, routing)
        entry = _entry(routing)
        if (found := self._read_back(service)) == (entry, wanted):
            return
        for server, address in wanted.items():
            if found[1].get(server) != address:
                self._socket.tell(f"set server {server} addr {address.host} port {address.port}", _ADDRESS_REPLIES)
                self._socket.tell(f"set server {server} state ready")
        self._socket.tell(f"set map {_MAP} {service} {entry}")
        for server in found[1].keys() - wanted.keys():
            self._socket.tell(f"set server {server} state maint")
        if (found := self._read_back(service)) != (entry, wanted):
            raise ProxyError(f"HAProxy ignored the update: it still has '{found[0]}' and {sorted(found[1].values())}")

    def stats(self) -> dict[str, Stats]:
        services: dict[str, Stats] = {}
        for (proxy, server), row in self._socket.rows("show stat -1 5 -1").items():
            service, _, role = proxy.rpartition("-")
            stats = services.setdefault(service, Stats())
            if role == "devices":
                stats.arrivals, stats.failed = number(row, "req_tot"), number(row, "hrsp_5xx")
            elif server not in ("FRONTEND", "tunnel", "service"):
                key = _HERE.get(server, server)
                stats.counts[key] = server_counts(row)
                stats.in_flight[key] = number(row, "scur")
                if not row["status"].startswith("MAINT"):
                    stats.up[key] = server_is_up(row)
        return services

    def timings(self, datagrams: Sequence[Datagram]) -> Iterator[tuple[str, Timing]]:
        for line, ended_at in datagrams:
            if match := _TIMING.match(line):
                server = match[2].decode()
                yield match[1].decode(), Timing(_HERE.get(server, server), ended_at, int(match[3]) / 1000)

    def drain(self, process: ProxyProcess) -> None:
        process.send(signal.SIGUSR1)
        process.wait(DRAIN_S)

    def _read_back(self, service: str) -> tuple[str, dict[str, Address]]:
        """The service's map entry, and the address of each of its servers that is not in maintenance."""
        states = (f"show servers state {service}-{role}" for role in ("route", "guests", "check"))
        reply = self._socket.ask(";".join((f"get map {_MAP} {service}", *states)))
        rows = [fields for line in reply.splitlines() if len(fields := line.split()) > 18 and fields[0].isdigit()]
        servers = {
            f"{row[1]}/{row[3]}": Address.of(row[4], int(row[18]))
            for row in rows
            if not int(row[6]) & _FORCED_MAINTENANCE
        }
        return reply.partition('value="')[2].partition('"')[0], servers


def _entry(routing: Routing) -> str:
    guard = _NO_GUARD if routing.guard is None else routing.guard
    bounds = accumulate(routing.weights.get(server, 0) for server in SERVER_SLOTS)
    return ":".join(map(str, (routing.local_share, guard, routing.limit, int(routing.accepting), *bounds)))


def _servers(service: str, routing: Routing) -> dict[str, Address]:
    servers = {f"{service}-route/{server}": address for server, address in routing.peers.items()}
    if routing.upstream:
        here = ("route/local", "route/tunnel", "guests/guest", "guests/tunnel", "check/service")
        servers |= {f"{service}-{server}": routing.upstream for server in here}
    return servers
