"""HAProxy, steered through one map entry for each service. templates/haproxy.cfg.j2 describes its config."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.haproxy import counters
from edgesteer_agent.proxies.haproxy.config import ROUTING_MAP, config_files
from edgesteer_agent.proxies.haproxy.connections import any_at_work, any_open
from edgesteer_agent.proxies.haproxy.entry import entry
from edgesteer_agent.proxies.haproxy.hang_ups import HangUps
from edgesteer_agent.proxies.haproxy.layout import ServiceLayout
from edgesteer_agent.proxies.haproxy.retiring import retire
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket, number
from edgesteer_agent.proxies.haproxy.sessions import pass_sessions
from edgesteer_agent.proxies.haproxy.timing_lines import parse_timings
from edgesteer_agent.proxies.haproxy.unlogged import UnloggedRequests
from edgesteer_agent.proxies.log_pipe import LogPipe
from edgesteer_agent.proxies.managed.dialect import Dialect, Stats
from edgesteer_agent.readings import Timing
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.cli.diagnosis import is_held
from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import Abilities

_FORCED_MAINTENANCE = 0x01 | 0x20  # bits of srv_admin_state: set by hand, or for want of an address
_MOVE_S = 5.0  # as long as an address that is gone may hold a request: `tcp-ut` in away.cfg.j2
_ADDRESS_REPLIES = ("IP changed", "no need to change", "port changed", "nothing changed")


class HAProxy(Dialect):
    program = "haproxy"
    abilities = Abilities(windows=True)

    def __init__(self, settings: AgentSettings, generation: int = 0) -> None:
        super().__init__(settings, generation)
        self._socket = HAProxySocket(self.folder / self.named("haproxy.sock"))
        self._layouts = {name.id: ServiceLayout(service) for name, service in settings.services.items()}
        self._with_sessions = [service for service, layout in self._layouts.items() if layout.has_sessions_table]
        self._hang_ups = HangUps(self._socket)
        self._caps: dict[str, int | None] = {}
        self._moving: dict[str, float] = {}
        self._last: dict[str, Stats] = defaultdict(Stats)
        self._unlogged = UnloggedRequests()

    @cached_property
    def _pipe(self) -> LogPipe:
        return LogPipe(self.folder / self.named("timings.pipe"))

    def files(self, routings: Mapping[str, Routing]) -> dict[str, str]:
        return config_files(self, self._layouts, routings)

    def arguments(self) -> list[str]:
        """`-dMglobal` keeps freed buffers for the next request. `-x` takes over the old process's very sockets."""
        self._unlogged.note(Counter())
        arguments = ["-db", "-dMglobal", "-f", "haproxy.cfg"]
        if self.predecessor and self.predecessor._gives_sockets():
            arguments += ["-x", self.predecessor.named("haproxy.sock")]
        return arguments

    def output(self) -> int:
        return self._pipe.descriptor

    def is_ready(self) -> bool:
        try:
            return "Pid:" in self._socket.ask("show info")
        except ProxyError:
            return False

    def inherit(self) -> None:
        try:
            for service in self._with_sessions:
                if self.predecessor:
                    pass_sessions(service, self.predecessor._socket, [self._socket], only_used=False)
        finally:
            if self._with_sessions:
                self._socket.tell("experimental-mode on; set var proc.inherited int(1)")

    def apply(self, service: str, routing: Routing) -> None:
        """Opens new servers before the entry that uses them, and closes old ones after it."""
        self._caps[service] = routing.max_in_flight
        self._hold_cap(service)
        servers = {f"{service}-{name}": at for name, at in self._layouts[service].servers(routing).items()}
        found = self._read_back(service)
        if resting := self._rest_moved(servers, found[1]):
            servers = {server: at for server, at in servers.items() if server not in resting}
            found = self._read_back(service)
        if found == (wanted := (entry(routing), servers)):
            return
        for server, address in servers.items():
            if found[1].get(server) != address:
                self._socket.tell(f"set server {server} addr {address.host} port {address.port}", _ADDRESS_REPLIES)
                self._socket.tell(f"set server {server} state ready")
        self._socket.tell(f"set map {ROUTING_MAP} {service} {wanted[0]}")
        for server in found[1].keys() - servers.keys():
            self._socket.tell(f"set server {server} state maint")
        if (found := self._read_back(service)) != wanted:
            raise ProxyError(f"HAProxy ignored the update: it still has '{found[0]}' and {sorted(found[1].values())}")

    def stats(self) -> dict[str, Stats]:
        rows = self._socket.rows()
        for service in counters.services_in(rows):
            stats = counters.service_stats(service, rows, self._table(service))
            self._last[service] = counters.never_lower(stats, self._last[service])
        self._unlogged.note(counters.unanswered_by_place(rows))
        return dict(self._last)

    def timings(self) -> Iterator[tuple[str, Timing]]:
        return self._unlogged.add_to(parse_timings(self._pipe.take()), time.time())

    def tend(self) -> None:
        self._pipe.drain()
        with suppress(ProxyError):
            self._hang_ups.end_them(time.monotonic())
            for service in [service for service, cap in self._caps.items() if cap]:
                self._hold_cap(service)
            if self._with_sessions and (others := self._other_processes()):
                for service in self._with_sessions:
                    pass_sessions(service, self._socket, others, only_used=True)

    def retire(self) -> None:
        retire(self._socket, self._other_processes())

    def is_idle(self) -> bool:
        return not any_open(self._socket.ask("show fd"))

    def is_busy(self) -> bool:
        return any_at_work(self._socket.ask("show fd"))

    def close(self) -> None:
        if pipe := self.__dict__.pop("_pipe", None):
            pipe.close()

    def _other_processes(self) -> list[HAProxySocket]:
        locks = [path for path in self.folder.glob("proxy*.lock") if path.name != self.named("proxy.lock")]
        return [HAProxySocket(lock.with_name(f"ha{lock.stem}.sock")) for lock in locks if is_held(lock)]

    def _gives_sockets(self) -> bool:
        """The first release's config does not, and shares its ports with the new process instead."""
        return bool(counters.services_in(self._socket.rows()))

    def _table(self, service: str) -> counters.Table:
        return counters.parse_table(self._socket.ask(f"show table {service}-home"))

    def _rest_moved(self, wanted: Mapping[str, Address], found: Mapping[str, Address]) -> set[str]:
        """The peers' servers that stay closed for now. A new address purges only idle connections, so one that was
        busy would go back to the pool, and carry requests to the old address for good."""
        now = time.monotonic()
        for server in wanted.keys() & found.keys():
            if wanted[server] != found[server] and server.partition("/")[0].endswith("-away"):
                self._socket.tell(f"set server {server} state maint")
                self._moving[server] = now + _MOVE_S
        if self._moving:
            busy = {"/".join(names) for names, row in self._socket.rows().items() if number(row, "scur")}
            self._moving = {server: until for server, until in self._moving.items() if server in busy and now < until}
        return self._moving.keys() & wanted.keys()

    def _hold_cap(self, service: str) -> None:
        """HAProxy counts a tunnel against a server's `maxconn`, so each open one adds a place."""
        layout, table = self._layouts[service], self._table(service)
        up, busy = [], {}
        if len(layout.replicas) > 1:
            rows = self._socket.rows()
            up = [name for name, is_up in counters.replicas_up(service, rows).items() if is_up]
            replicas = counters.replicas_in(service, rows)
            busy = {name: number(row, "scur") - table[name]["conn_cur"] for name, row in replicas.items()}
        places = layout.places(self._caps[service], up, busy)
        commands = (
            f"set maxconn server {service}-home/{name} {n + table[name]['conn_cur']}" for name, n in places.items()
        )
        self._socket.tell(";".join(commands))

    def _read_back(self, service: str) -> tuple[str, dict[str, Address]]:
        """The service's map entry, and the address of each of its servers that is not in maintenance."""
        states = (f"show servers state {service}-{role}" for role in self._layouts[service].roles)
        reply = self._socket.ask(";".join((f"get map {ROUTING_MAP} {service}", *states)))
        rows = [fields for line in reply.splitlines() if len(fields := line.split()) > 18 and fields[0].isdigit()]
        servers = {
            f"{row[1]}/{row[3]}": Address.of(row[4], int(row[18]))
            for row in rows
            if not int(row[6]) & _FORCED_MAINTENANCE and row[3] not in ("again", "spare")
        }
        return reply.partition('value="')[2].partition('"')[0], servers
