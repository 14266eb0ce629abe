"""Keeps a running Envoy's clusters in step with its routings, through the file that it watches."""

import hashlib
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from urllib.parse import urlencode

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.envoy.servers import replicas_of, servers_of
from edgesteer_agent.proxies.envoy.sockets import ask
from edgesteer_agent.routing import UNBOUNDED, Routing
from edgesteer_common.config.values import Address
from edgesteer_common.runtime.host import write_atomically

_LOAD_S = 3.0

Hosts = Mapping[str, Mapping[str, Address]]
"""By service and server."""

Host = tuple[str, str, Address]


class Clusters:
    """A server that a routing drops loses its check, but keeps the clusters that count what it still has in flight."""

    def __init__(self, path: Path, admin: Path, render: Callable[[Hosts, Collection[Host]], str]) -> None:
        self._path, self._admin, self._render = path, admin, render
        self._hosts: Hosts | None = None
        self._checked: set[Host] | None = None
        self._caps: dict[str, dict[str, int]] = {}

    def begin_checks(self) -> None:
        """Envoy starts without them, since it would not listen until each had been answered."""
        hosts = self._loaded()
        self._load(hosts, flat(hosts))

    def follow(self, service: str, routing: Routing) -> None:
        """Call before the filter is given the routing."""
        hosts, servers = self._hosts or self._loaded(), servers_of(routing)
        others = {host for host in (flat(hosts) if self._checked is None else self._checked) if host[0] != service}
        checked = others | flat({service: servers})
        if checked != self._checked:
            self._load({**hosts, service: {**hosts.get(service, {}), **servers}}, checked)
        caps = caps_of({service: routing})
        if caps and caps != self._caps.get(service):
            ask(self._admin, "POST", "/runtime_modify", urlencode(caps))
            self._caps[service] = caps

    def _load(self, hosts: Hosts, checked: set[Host]) -> None:
        self._hosts = self._checked = None
        text = self._render(hosts, checked)
        version = hashlib.sha256(text.encode()).hexdigest()
        if not self._has(version):
            try:
                write_atomically(self._path, f'{text}version_info: "{version}"\n'.encode())  # Envoy sees only a rename
            except OSError as error:
                raise ProxyError(f"cannot write {self._path}: {error.strerror}") from None
        deadline = time.monotonic() + _LOAD_S
        while not self._has(version):
            if time.monotonic() > deadline:
                raise ProxyError(f"Envoy did not load {self._path}; see proxy.log beside it")
            time.sleep(0.01)
        self._hosts, self._checked = hosts, checked

    def _has(self, version: str) -> bool:
        return version in ask(self._admin, "GET", "/stats?type=TextReadouts")

    def _loaded(self) -> Hosts:
        hosts: dict[str, dict[str, Address]] = {}
        for line in ask(self._admin, "GET", "/clusters").splitlines():
            cluster, found, _ = line.partition("::health_flags::")
            name, _, address = cluster.partition("::")
            if found and name.count(".") == 1:
                service, server = name.split(".")
                hosts.setdefault(service, {})[server] = Address(address)
        return hosts


def caps_of(routings: Mapping[str, Routing]) -> dict[str, int]:
    """The runtime keys that hold each replica's pool to `max_in_flight`. See lua/home.lua."""
    return {
        f"circuit_breakers.{service}.{name}.default.max_connections": routing.max_in_flight or UNBOUNDED
        for service, routing in routings.items()
        for name in replicas_of(routing)
    }


def flat(hosts: Hosts) -> set[Host]:
    return {(service, *server) for service, servers in hosts.items() for server in servers.items()}
