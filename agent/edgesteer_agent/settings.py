"""The agent's settings file."""

from pathlib import Path
from typing import Annotated, Literal, Self

from msgspec import Meta, Struct

from edgesteer_common.broker import DaemonSettings
from edgesteer_common.messages import MAX_SERVICES, MAX_WORKERS
from edgesteer_common.names import Name
from edgesteer_common.values import Address, Duration, parse_host

_WILDCARDS = ("0.0.0.0", "::")


class PeerLocation(str):
    """Where an allowed peer must be: `host`, or `host:port`."""

    @classmethod
    def parse(cls, value: object) -> Self:
        try:
            return cls(Address.parse(value))
        except ValueError:
            return cls(parse_host(value if isinstance(value, str) else ""))

    def admits(self, address: Address) -> bool:
        return self in (address, address.host)


class ServiceSettings(Struct, kw_only=True):
    listen: Address
    peer_listen: Address | None = None
    advertise: Address | None = None
    upstream: Address | None = None
    workers: Annotated[int, Meta(ge=1, le=MAX_WORKERS)] | None = None
    health_path: Annotated[str, Meta(pattern=r"\A/[A-Za-z0-9/._~?=&-]{0,200}\Z")] | None = None
    max_wait: Duration = Duration(2)
    timeout: Duration = Duration(60)

    def __post_init__(self) -> None:
        if self.upstream and self.workers is None:
            raise ValueError("workers is missing. Say how many requests the service works on at once: workers = 4")
        if self.advertise and not self.peer_listen:
            raise ValueError(f"advertise = '{self.advertise}': nothing listens there. Add peer_listen")
        if self.upstream and self.peer_address and self.peer_address.host in _WILDCARDS:
            raise ValueError(
                f"advertise = '{self.peer_address}': other sites cannot call that. "
                f'Give this machine\'s name, such as advertise = "north.example:{self.peer_address.port}"'
            )
        for key, value in (("max_wait", self.max_wait), ("timeout", self.timeout)):
            if not 0.01 <= value <= 86400:
                raise ValueError(f"{key} = {value:g} s: use 10ms to 1day")

    @property
    def peer_address(self) -> Address | None:
        """Where other sites can send requests, if they can."""
        return (self.advertise or self.peer_listen) if self.upstream else None


class AgentSettings(DaemonSettings, kw_only=True):
    site: Name
    services: dict[Name, ServiceSettings]
    proxy: Literal["haproxy", "envoy"] = "haproxy"
    peers: dict[Name, PeerLocation] | None = None
    peer_tls: bool = True
    metrics: Address | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.services) <= MAX_SERVICES:
            raise ValueError(f"services: there are {len(self.services)}. Give 1 to {MAX_SERVICES} [services.NAME]")
        self._check_ports()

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

    def _check_ports(self) -> None:
        taken: dict[str, Address] = {}
        for key, address in self.listeners().items():
            if other := next((other for other, bound in taken.items() if _overlap(address, bound)), None):
                raise ValueError(f"{key} = '{address}': {other} has that port. Choose another")
            taken[key] = address
        for name, service in self.services.items():
            if service.upstream and any(_reaches(service.upstream, bound) for bound in taken.values()):
                raise ValueError(
                    f"services.{name}.upstream = '{service.upstream}': the proxy itself listens there, "
                    "so requests would loop. Give the service's own address"
                )


def _overlap(one: Address, other: Address) -> bool:
    return one.port == other.port and (one.host == other.host or one.host in _WILDCARDS or other.host in _WILDCARDS)


def _reaches(target: Address, bound: Address) -> bool:
    local = ("127.0.0.1", "localhost", "::1", *_WILDCARDS)
    return target == bound or (target.port == bound.port and target.host in local and bound.host in local)
