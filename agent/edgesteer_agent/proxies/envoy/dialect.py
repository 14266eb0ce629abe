"""Envoy, steered by a Lua filter that takes routings on a control socket. See templates/ and lua/."""

import hashlib
import secrets
import sys
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.envoy.clusters import Clusters, Host, Hosts, caps_of, flat
from edgesteer_agent.proxies.envoy.counters import stats_of
from edgesteer_agent.proxies.envoy.servers import all_servers, check_of, clusters_of, is_loopback, lanes_of, servers_of
from edgesteer_agent.proxies.envoy.sockets import ask, numbers
from edgesteer_agent.proxies.envoy.tables import routings_table, settings_table
from edgesteer_agent.proxies.envoy.timings import parse_timings
from edgesteer_agent.proxies.log_pipe import LogPipe
from edgesteer_agent.proxies.managed.dialect import Dialect, Stats
from edgesteer_agent.readings import Timing
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.values import Address, is_ip
from edgesteer_common.protocol.messages import Abilities

_ACCEPT_S = 0.05  # for connections that were under way when the port was handed over
_FLUSH_S = 0.2
_SESSIONS_AT_ONCE = 2000  # lines that fit the buffer of the control socket


class Envoy(Dialect):
    program = "envoy"
    abilities = Abilities(windows=True)

    def __init__(self, settings: AgentSettings, generation: int = 0) -> None:
        super().__init__(settings, generation)
        self._admin, self._control = (self.folder / self.named(name) for name in ("envoy.sock", "control.sock"))
        self._clusters = Clusters(self.folder / self.named("clusters.yaml"), self._admin, self._render_clusters)
        self._successor: Envoy | None = None
        self._passed_at = 0.0

    def files(self, routings: Mapping[str, Routing]) -> dict[str, str]:
        scripts = {path.name: path.read_text() for path in sorted(Path(__file__).with_name("lua").glob("*.lua"))}
        hosts = {service: servers_of(routing) for service, routing in routings.items()}
        return scripts | {
            "settings.lua": settings_table(self._settings),
            "routings.lua": routings_table(routings),
            self.named("envoy.yaml"): self._render("envoy.yaml.j2", caps=caps_of(routings), digest=self._digest()),
            self.named("clusters.yaml"): self._render_clusters(hosts, ()),
        }

    def arguments(self) -> list[str]:
        self._pipe.drain()  # Envoy cannot open the pipe until it has a reader
        if self.predecessor and not self.predecessor._has_filter():
            self.predecessor.retire()  # the first release's process cannot share its ports
        flags = ["--concurrency", "1", "--disable-hot-restart", "--drain-strategy", "immediate"]
        return ["-c", self.named("envoy.yaml"), *flags, "--log-level", "error", "--component-log-level", "config:warn"]

    def is_ready(self) -> bool:
        try:
            return bool(self._total("workers_started"))
        except ProxyError:
            return False

    def apply(self, service: str, routing: Routing) -> None:
        self._clusters.follow(service, routing)
        table = routings_table({service: routing})
        if ask(self._control, "POST", "/routings", table) != table:
            raise ProxyError(f"Envoy ignored the update of {service}; see {self.folder / 'proxy.log'}")

    def stats(self) -> dict[str, Stats]:
        """Also fetches the timings of all requests that had ended by then."""
        self._pipe.drain()
        statistics = numbers(ask(self._admin, "GET", "/stats?usedonly&filter=^ended"))
        mark = secrets.token_hex(4)
        report = numbers(ask(self._control, "GET", "/report", fields=f"x-mark: {mark}\r\n"))
        ask(self._admin, "POST", "/reopen_logs")  # the one way to have the log flushed now
        self._pipe.await_line(f"mark {mark}", _FLUSH_S)
        self._pass_sessions_on()
        return stats_of(report, statistics)

    def timings(self) -> Iterator[tuple[str, Timing]]:
        return parse_timings(self._pipe.take())

    def tend(self) -> None:
        self._pipe.drain()

    def inherit(self) -> None:
        self._clusters.begin_checks()
        if self.predecessor:
            self.predecessor._successor = self
            self.predecessor._pass_sessions_on()

    def retire(self) -> None:
        with suppress(ProxyError):
            ask(self._control, "POST", "/hand-over")
            time.sleep(_ACCEPT_S)
        ask(self._admin, "POST", "/drain_listeners?inboundonly")

    def is_idle(self) -> bool:
        return not self._total("downstream_(cx|rq)_active$")

    def is_busy(self) -> bool:
        tunnels = 0
        with suppress(ProxyError):
            report = numbers(ask(self._control, "GET", "/report"))
            tunnels = sum(count for name, count in report.items() if name.endswith(".open_tunnels"))
        return self._total("downstream_rq_active$") > tunnels or bool(self._total("tx_bytes_buffered$"))

    def close(self) -> None:
        if pipe := vars(self).pop("_pipe", None):
            pipe.close()

    @cached_property
    def _pipe(self) -> LogPipe:
        return LogPipe(self.folder / self.named("timings.pipe"))

    def _total(self, pattern: str) -> int:
        return sum(numbers(ask(self._admin, "GET", f"/stats?filter={pattern}")).values())

    def _has_filter(self) -> bool:
        with suppress(ProxyError):
            return bool(ask(self._control, "GET", "/report"))
        return False

    def _pass_sessions_on(self) -> None:
        """A retiring process learns sessions for as long as it has requests."""
        if not self._successor:
            return
        with suppress(ProxyError):
            now = time.time()
            lines = ask(self._control, "POST", "/sessions/export", str(int(self._passed_at * 1000))).splitlines(True)
            for at in range(0, len(lines), _SESSIONS_AT_ONCE):
                ask(self._successor._control, "POST", "/sessions/import", "".join(lines[at : at + _SESSIONS_AT_ONCE]))
            self._passed_at = now

    def _digest(self) -> str:
        """Brings what shapes the clusters into the fingerprint, which is taken with no server known."""
        anywhere = Address("127.0.0.1:1")
        hosts = {
            name.id: dict.fromkeys(all_servers(service), anywhere) for name, service in self._settings.services.items()
        }
        return hashlib.sha256(self._render_clusters(hosts, flat(hosts)).encode()).hexdigest()

    def _render_clusters(self, hosts: Hosts, checked: Collection[Host]) -> str:
        return self._render("clusters.yaml.j2", hosts=hosts, checked=checked)

    def _render(self, template: str, **values: Any) -> str:
        helpers = {each.__name__: each for each in (check_of, clusters_of, lanes_of, is_ip, is_loopback)}
        return self.render(f"templates/{template}", is_linux=sys.platform == "linux", **helpers, **values)
