"""HAProxy, steered through one map entry for each service. templates/haproxy.cfg.j2 describes its config."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.haproxy.connections import any_at_work, any_open
from edgesteer_agent.proxies.haproxy.counters import Rows, Table, never_lower, parse_table, service_stats
from edgesteer_agent.proxies.haproxy.entry import PLACES, PeerFields, Score, SiteFields, entry
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket
from edgesteer_agent.proxies.haproxy.timing_lines import TimingPipe, parse_timings
from edgesteer_agent.proxies.managed.dialect import Dialect, Stats
from edgesteer_agent.proxies.timings import Datagram
from edgesteer_agent.readings import Timing
from edgesteer_agent.routing import GROWTH_SCALE, UNBOUNDED, Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Abilities

WHOLE_BODY_BYTES = 2**20

_MAP = "routing.map"
_FORCED_MAINTENANCE = 0x01 | 0x20  # bits of srv_admin_state: set by hand, or for want of an address
_ADDRESS_REPLIES = ("IP changed", "no need to change", "port changed", "nothing changed")


class HAProxy(Dialect):
    program = "haproxy"
    abilities = Abilities(windows=True)
    can_overlap = True

    def __init__(self, settings: AgentSettings, generation: int = 0) -> None:
        super().__init__(settings, generation)
        self._socket = HAProxySocket(self.folder / self.named("haproxy.sock"))
        self._services = {name.id: service for name, service in settings.services.items()}
        self._caps: dict[str, int] = {}
        self._last: dict[str, Stats] = defaultdict(Stats)

    @cached_property
    def _pipe(self) -> TimingPipe:
        return TimingPipe(self.folder / self.named("timings.pipe"))

    def files(self, routings: Mapping[str, Routing], timing_port: int) -> dict[str, str]:
        config = self.render(
            "templates/haproxy.cfg.j2",
            routings=routings,
            site_fields=SiteFields._fields,
            peer_fields=PeerFields._fields,
            scores={score.name: score.value for score in Score},
            places=PLACES,
            growth_scale=GROWTH_SCALE,
            unbounded=UNBOUNDED,
            whole_body_bytes=WHOLE_BODY_BYTES,
        )
        return {
            "haproxy.cfg": config,
            _MAP: "".join(f"{service} {entry(routing)}\n" for service, routing in routings.items()),
            "bits.map": "".join(f"{slot} {2**slot}\n" for slot in range(PLACES)),
        }

    def arguments(self) -> list[str]:
        """The new process takes the very sockets of the old one, so that no connection is left in a closed one."""
        has_sockets = self.predecessor and self.predecessor._gives_sockets()
        handover = ["-x", self.predecessor.named("haproxy.sock")] if self.predecessor and has_sockets else []
        return ["-db", "-dMglobal", "-f", "haproxy.cfg", *handover]

    def output(self) -> int:
        return self._pipe.descriptor

    def is_ready(self) -> bool:
        try:
            return "Pid:" in self._socket.ask("show info")
        except ProxyError:
            return False

    def apply(self, service: str, routing: Routing) -> None:
        """Opens new servers before the entry that uses them, and closes old ones after it."""
        self._caps[service] = routing.max_in_flight or UNBOUNDED
        self._hold_cap(service)
        wanted = (entry(routing), self._servers(service, routing))
        if (found := self._read_back(service)) == wanted:
            return
        for server, address in wanted[1].items():
            if found[1].get(server) != address:
                self._socket.tell(f"set server {server} addr {address.host} port {address.port}", _ADDRESS_REPLIES)
                self._socket.tell(f"set server {server} state ready")
        self._socket.tell(f"set map {_MAP} {service} {wanted[0]}")
        for server in found[1].keys() - wanted[1].keys():
            self._socket.tell(f"set server {server} state maint")
        if (found := self._read_back(service)) != wanted:
            raise ProxyError(f"HAProxy ignored the update: it still has '{found[0]}' and {sorted(found[1].values())}")

    def stats(self) -> dict[str, Stats]:
        rows = self._socket.rows()
        for name in _services_in(rows):
            stats = service_stats(name, rows, self._table(name), (f"{name}-relay", "service") in rows)
            self._last[name] = never_lower(stats, self._last[name])
        return dict(self._last)

    def timings(self, datagrams: Sequence[Datagram]) -> Iterator[tuple[str, Timing]]:
        return parse_timings(self._pipe.take())

    def tend(self) -> None:
        self._pipe.drain()
        with suppress(ProxyError):
            for service in [service for service, cap in self._caps.items() if cap < UNBOUNDED]:
                self._hold_cap(service)

    def retire(self) -> None:
        """A soft stop would close the runtime socket too, and with it the last counts."""
        for (proxy, kind), row in self._socket.rows().items():
            if kind == "FRONTEND" and proxy.endswith(("-devices", "-peers")) and row["status"] != "STOP":
                self._socket.tell(f"shutdown frontend {proxy}")

    def is_idle(self) -> bool:
        return not any_open(self._socket.ask("show fd"))

    def is_busy(self) -> bool:
        return any_at_work(self._socket.ask("show fd"))

    def close(self) -> None:
        if pipe := self.__dict__.pop("_pipe", None):
            pipe.close()

    def _gives_sockets(self) -> bool:
        """The first release's config does not. Its ports are shared instead."""
        return bool(_services_in(self._socket.rows()))

    def _table(self, service: str) -> Table:
        return parse_table(self._socket.ask(f"show table {service}-home"))

    def _hold_cap(self, service: str) -> None:
        """HAProxy counts a tunnel against a server's `maxconn`, so each open one adds a place."""
        cap = self._caps[service]
        places = cap if cap == UNBOUNDED else cap + self._table(service)["home"]["conn_cur"]
        self._socket.tell(f"set maxconn server {service}-home/service {places}")

    def _read_back(self, service: str) -> tuple[str, dict[str, Address]]:
        """The service's map entry, and the address of each of its servers that is not in maintenance."""
        states = (f"show servers state {service}-{role}" for role in (*self._local_backends(service), "away"))
        reply = self._socket.ask(";".join((f"get map {_MAP} {service}", *states)))
        rows = [fields for line in reply.splitlines() if len(fields := line.split()) > 18 and fields[0].isdigit()]
        servers = {
            f"{row[1]}/{row[3]}": Address.of(row[4], int(row[18]))
            for row in rows
            if not int(row[6]) & _FORCED_MAINTENANCE and row[3] not in ("again", "spare")
        }
        return reply.partition('value="')[2].partition('"')[0], servers

    def _servers(self, service: str, routing: Routing) -> dict[str, Address]:
        servers = {f"{service}-away/{server}": address for server, address in routing.peers.items()}
        if routing.upstream:
            servers |= {f"{service}-{role}/service": routing.upstream for role in self._local_backends(service)}
        return servers

    def _local_backends(self, service: str) -> tuple[str, str]:
        return "home", "relay" if self._services[service].health_path else "check"


def _services_in(rows: Rows) -> list[str]:
    return [proxy.removesuffix("-home") for proxy, kind in rows if kind == "BACKEND" and proxy.endswith("-home")]
