"""The names of a service's servers and of their clusters. templates/clusters.yaml.j2 says what each is for."""

import ipaddress
import zlib

from edgesteer_agent.proxies.managed.server_slots import SERVER_SLOTS
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import ServiceSettings
from edgesteer_common.config.values import Address


def replicas_of(routing: Routing) -> dict[str, Address]:
    return {_replica_name(place): address for place, address in enumerate(routing.replicas) if address}


def servers_of(routing: Routing) -> dict[str, Address]:
    return dict(routing.peers) | replicas_of(routing)


def all_servers(service: ServiceSettings) -> list[str]:
    return [*map(_replica_name, range(len(service.replicas))), *SERVER_SLOTS]


def lanes_of(service: ServiceSettings, server: str) -> list[str]:
    lanes = ["", ".private"]
    if server in SERVER_SLOTS:
        return lanes
    if not (service.upstream and service.upstream.is_grpc):
        lanes.append(".cased")
    return lanes + [f".aside{lane}" for lane in lanes if service.local_paths]


def clusters_of(service_id: str, service: ServiceSettings, port: str) -> list[str]:
    """All that a request at the port may ever be sent to."""
    servers = [server for server in all_servers(service) if port == "devices" or server not in SERVER_SLOTS]
    clusters = [f"{service_id}.{server}{lane}" for server in servers for lane in lanes_of(service, server)]
    return [*clusters, f"{service_id}.home.again"] if port == "devices" else clusters


def check_of(service: str, server: str, address: Address) -> str:
    """The name changes with the address, so that a server is never judged by the checks of the one before it."""
    return f"{service}.{server}.check{zlib.crc32(address.encode()):x}"


def is_loopback(address: Address) -> bool:
    return ipaddress.ip_address(address.host).is_loopback


def _replica_name(place: int) -> str:
    return f"home{place + 1}"
