"""Which servers and tables a service has in HAProxy's config."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.routing import UNBOUNDED, Routing
from edgesteer_agent.settings.agent import ServiceSettings
from edgesteer_common.config.values import Address, is_ip

# A request carries a bit for each place that it has been given to. Server slot n has 2 ** n, and the replicas follow.
INBOUND_BIT = 1
_FIRST_REPLICA_BIT = 2 ** (len(SERVER_SLOTS) + 1)


class Replica(NamedTuple):
    name: str
    bit: int
    tls_name: str | None


class ServiceLayout:
    """A site that lacks the service has one replica, which never gets an address."""

    def __init__(self, service: ServiceSettings) -> None:
        names = [None if is_ip(name) else name for name in map(service.tls_name, service.replicas)] or [None]
        self.replicas = [Replica(f"replica{i + 1}", _FIRST_REPLICA_BIT << i, name) for i, name in enumerate(names)]
        self.is_grpc = bool(service.upstream and service.upstream.is_grpc)
        self.may_be_grpc = self.is_grpc or not service.upstream
        self.has_relay = self.is_grpc or bool(service.health_path)
        self.has_sessions_table = bool(service.sticky and service.sticky.by != "cookie")
        self.roles = (
            "away",
            "home",
            "relay" if self.has_relay else "check",
        )  # the backends whose servers have addresses

    def addresses(self, routing: Routing) -> dict[str, Address]:
        """Of the replicas that may be used now."""
        return {replica.name: at for replica, at in zip(self.replicas, routing.replicas, strict=False) if at}

    def servers(self, routing: Routing) -> dict[str, Address]:
        """Every server that is to be open, as `role/name`. A peer has a second one for gRPC."""
        twins = ("", "-h2") if self.may_be_grpc else ("",)
        away = {f"away/{slot}{twin}": address for slot, address in routing.peers.items() for twin in twins}
        return away | {f"{role}/{name}": at for name, at in self.addresses(routing).items() for role in self.roles[1:]}

    def places(self, cap: int | None, up: Container[str], busy: Mapping[str, int]) -> dict[str, int]:
        """Shares the cap among the replicas that are up, and gives none a place that another still fills.

        HAProxy takes 0 for no limit, so each has at least 1. The config leaves those beyond the cap unused.
        """
        names = [replica.name for replica in self.replicas]
        if cap is None:
            return dict.fromkeys(names, UNBOUNDED)
        sharing = [name for name in names if name in up] or names
        shares = {name: (cap + len(sharing) - 1 - i) // len(sharing) for i, name in enumerate(sharing)}
        excess = sum(max(count - shares.get(name, 0), 0) for name, count in busy.items())
        for name in sharing:
            withheld = min(excess, max(shares[name] - busy.get(name, 0), 0))
            shares[name], excess = shares[name] - withheld, excess - withheld
        return {name: max(shares.get(name, 0), 1) for name in names}
