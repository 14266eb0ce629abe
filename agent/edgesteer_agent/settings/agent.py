"""The agent's settings file."""

import re
from pathlib import Path
from typing import Annotated, Self

from msgspec import Meta, Struct

from edgesteer_agent.settings.affinity import LocalPaths, Sticky
from edgesteer_agent.settings.existing import ExistingNames, ExistingProxy
from edgesteer_agent.settings.upstream import HostHeader, Upstream
from edgesteer_common.config.broker import DaemonSettings
from edgesteer_common.config.values import Address, Duration, is_ip, parse_host
from edgesteer_common.names import Name
from edgesteer_common.protocol.messages import MAX_SERVICES, MAX_WORKERS
from edgesteer_common.proxies import DEFAULT_PROXY, ProxyName

GRPC_HEALTH_PATH = "/grpc.health.v1.Health/Check"
_WILDCARDS = ("0.0.0.0", "::")
_KEEP_ALIVE_S = 1.0  # half of the shortest idle limit among common servers, which is gunicorn's
_SAID_BY_AN_EXISTING_PROXY = (
    *("listen", "listen_cert", "listen_key", "peer_listen", "upstream", "upstream_ca"),
    *("host", "health_path", "local_paths", "sticky"),
)


class PeerLocation(str):
    """Where an allowed peer must be: `host`, or `host:port`."""

    @classmethod
    def parse(cls, value: object) -> Self:
        try:
            return cls(Address.parse(value))
        except ValueError:
            return cls(parse_host(value if isinstance(value, str) else ""))

    @property
    def address(self) -> Address | None:
        """The whole address, if the port is given."""
        try:
            return Address.parse(self)
        except ValueError:
            return None

    def admits(self, address: Address) -> bool:
        return self in (address, address.host)


class ContainerName(str):
    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not re.fullmatch(r"/?[A-Za-z0-9][A-Za-z0-9_.-]{0,254}", value.strip()):
            raise ValueError('write a container\'s name as `docker ps` shows it, such as "inspect"')
        return cls(value.strip().removeprefix("/"))


class KeepAlive(float):
    """How many seconds an idle connection to the service is kept. With 0, each request has its own."""

    @classmethod
    def parse(cls, value: object) -> Self:
        word = str(value).strip().lower()
        try:
            seconds = _KEEP_ALIVE_S * (word == "true") if word in ("true", "false") else Duration.parse(value)
        except ValueError:
            seconds = -1
        if seconds and not 0.1 <= seconds <= 86400:
            raise ValueError('write false, or a time from 100ms to 1day, such as "1s"')
        return cls(seconds)


class ServiceSettings(Struct, kw_only=True):
    listen: Address | None = None
    peer_listen: Address | None = None
    advertise: Address | None = None
    listen_cert: Path | None = None
    listen_key: Path | None = None
    upstream: Upstream | None = None
    upstream_ca: Path | None = None
    host: HostHeader | None = None
    workers: Annotated[int, Meta(ge=1, le=MAX_WORKERS)] | None = None
    max_in_flight: Annotated[int, Meta(ge=1, le=MAX_WORKERS)] | None = None
    container: ContainerName | None = None
    existing: ExistingNames | None = None
    health_path: Annotated[str, Meta(pattern=r"\A/[A-Za-z0-9/._~?=&-]{0,200}\Z")] | None = None
    max_wait: Duration = Duration(2)
    timeout: Duration = Duration(60)
    keep_alive: KeepAlive = KeepAlive(_KEEP_ALIVE_S)
    local_paths: LocalPaths = LocalPaths()
    sticky: Sticky | None = None
    sticky_timeout: Duration = Duration(3600)

    def __post_init__(self) -> None:
        if self.existing:
            self._check_existing(self.existing)
        else:
            self._check_own()
            self._check_protocol()
        if self.peer_address and self.peer_address.host in _WILDCARDS:
            raise ValueError(
                f"advertise = '{self.peer_address}': other sites cannot call that. "
                f'Give this machine\'s name, such as advertise = "north.example:{self.peer_address.port}"'
            )
        for key in ("max_wait", "timeout", "sticky_timeout"):
            if not 0.01 <= (value := getattr(self, key)) <= 86400:
                raise ValueError(f"{key} = {value:g} s: use 10ms to 1day")

    @property
    def runs_here(self) -> bool:
        return bool(self.existing.local if self.existing else self.upstream)

    @property
    def peer_address(self) -> Address | None:
        """Where other sites can send requests, if they can."""
        return (self.advertise or self.peer_listen) if self.runs_here else None

    @property
    def replicas(self) -> tuple[Address, ...]:
        return self.upstream.replicas if self.upstream else ()

    def tls_name(self, replica: Address) -> str:
        """The name, or IP address, that the replica's certificate must bear."""
        return self.host.name if self.host and is_ip(replica.host) else replica.host

    def _check_own(self) -> None:
        if self.listen is None:
            raise ValueError('listen is missing. Give the address that devices call: listen = "0.0.0.0:8101"')
        if self.advertise and not self.peer_listen:
            raise ValueError(f"advertise = '{self.advertise}': nothing listens there. Add peer_listen")
        if self.container and not self.upstream:
            raise ValueError(f"container = '{self.container}': its address is missing. Add upstream")

    def _check_protocol(self) -> None:
        if bool(self.listen_cert) != bool(self.listen_key):
            missing = "listen_key" if self.listen_cert else "listen_cert"
            raise ValueError(f"{missing} is missing. listen_cert and listen_key go together: set both, or neither")
        if self.upstream_ca and not (self.upstream and self.upstream.uses_tls):
            raise ValueError(
                f"upstream_ca = '{self.upstream_ca}': upstream does not use TLS. "
                "Start it with https:// or grpcs://, or remove upstream_ca"
            )
        if self.upstream and self.upstream.is_grpc and self.health_path not in (None, GRPC_HEALTH_PATH):
            raise ValueError(
                f"health_path = '{self.health_path}': a gRPC service is asked by the standard health check. Remove it"
            )

    def _check_existing(self, names: ExistingNames) -> None:
        for key in _SAID_BY_AN_EXISTING_PROXY:
            if value := getattr(self, key):
                raise ValueError(f"{key} = '{value}': with an existing proxy, its own config says that. Remove it")
        if self.advertise and not names.inbound:
            raise ValueError(
                f"advertise = '{self.advertise}': existing.guests is missing. Name the backend for other sites"
            )


class AgentSettings(DaemonSettings, kw_only=True):
    site: Name
    services: dict[Name, ServiceSettings]
    proxy: ProxyName = DEFAULT_PROXY
    peers: dict[Name, PeerLocation] | None = None
    peer_tls: bool = True
    existing: ExistingProxy | None = None
    docker_socket: Path | None = None
    metrics: Address | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.services) <= MAX_SERVICES:
            raise ValueError(f"services: there are {len(self.services)}. Give 1 to {MAX_SERVICES} [services.NAME]")
        self._check_ports()
        self._check_existing()

    def listeners(self) -> dict[str, Address]:
        """Every address that the proxy binds, by the key that sets it."""
        return {
            f"services.{name}.{key}": address
            for name, service in self.services.items()
            for key, address in (("listen", service.listen), ("peer_listen", service.peer_listen))
            if address
        }

    def peer_certificate(self) -> tuple[Path, Path, Path] | None:
        """The CA, certificate and key for mutual TLS between proxies, if that is on."""
        if self.peer_tls and self.tls and self.tls.cert and self.tls.key:
            return self.tls.ca, self.tls.cert, self.tls.key
        return None

    def _check_existing(self) -> None:
        if self.existing and self.proxy != "haproxy":
            raise ValueError(f"proxy = '{self.proxy}': an existing proxy must be HAProxy. Remove proxy, or [existing]")
        backends: set[str] = set()
        for name, service in self.services.items():
            if service.existing and not self.existing:
                raise ValueError("existing is missing. Add [existing], with socket and log")
            if self.existing and not service.existing:
                raise ValueError(f"services.{name}.existing is missing. Name its frontend, backend and servers")
            for backend in service.existing.backends if service.existing else ():
                if backend in backends:
                    raise ValueError(f"services.{name}.existing: backend '{backend}' is taken. Give each use its own")
                backends.add(backend)

    def _check_ports(self) -> None:
        taken: dict[str, Address] = {}
        for key, address in self.listeners().items():
            if other := next((other for other, bound in taken.items() if _overlap(address, bound)), None):
                raise ValueError(f"{key} = '{address}': {other} has that port. Choose another")
            taken[key] = address
        for name, service in self.services.items():
            if any(_reaches(replica, bound) for replica in service.replicas for bound in taken.values()):
                raise ValueError(
                    f"services.{name}.upstream = '{service.upstream}': the proxy itself listens there, "
                    "so requests would loop. Give the service's own address"
                )


def _overlap(one: Address, other: Address) -> bool:
    return one.port == other.port and (one.host == other.host or one.host in _WILDCARDS or other.host in _WILDCARDS)


def _reaches(target: Address, bound: Address) -> bool:
    local = ("127.0.0.1", "localhost", "::1", *_WILDCARDS)
    return target == bound or (target.port == bound.port and target.host in local and bound.host in local)
