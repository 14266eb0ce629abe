"""Who is in a fleet, as the command line gives it and as fleet.json keeps it."""

import json
from itertools import count
from pathlib import Path
from typing import Annotated, Self

import msgspec
from msgspec import Meta, Struct

from edgesteer_common.config.settings import convert
from edgesteer_common.config.text import read_text
from edgesteer_common.config.values import Address, parse_host
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.protocol.messages import MAX_SERVICES, MAX_SITES, MAX_WORKERS
from edgesteer_common.proxies import ProxyName

FORMAT_VERSION = 1
FIRST_DEVICE_PORT = 8101
FIRST_PEER_PORT = 9101
BROKER_PORT = 8883
_DASHBOARD_PORT = 8080
_MAX_BYTES = 2**20


class Location(str):
    """Where other machines reach one: `host` or `host:port`."""

    @classmethod
    def parse(cls, value: object) -> Self:
        try:
            location = cls(Address.parse(value))
        except ValueError:
            location = cls(parse_host(str(value)))
        if location.address(1).host in ("0.0.0.0", "::"):
            raise ValueError("other machines cannot call that: write this one's name or IP address")
        return location

    def address(self, default_port: int) -> Address:
        try:
            given = Address.parse(self)
        except ValueError:
            return Address.of(self, default_port)
        return given


class ServiceEntry(Struct):
    name: Name
    upstream: Address


class SiteEntry(Struct):
    """A port in `location` is the peer port of the first service; the next services count up from it."""

    name: Name
    location: Location

    def peer_address(self, service_index: int) -> Address:
        first = self.location.address(FIRST_PEER_PORT)
        return Address.of(first.host, first.port + service_index)


class Inventory(Struct, kw_only=True):
    """`proxy`, `workers` and `services` are what a new site starts with."""

    version: int = FORMAT_VERSION
    controller: Location
    proxy: ProxyName
    workers: Annotated[int, Meta(ge=1, le=MAX_WORKERS)]
    services: list[ServiceEntry]
    sites: list[SiteEntry]

    @property
    def broker(self) -> Address:
        return self.controller.address(BROKER_PORT)

    @property
    def dashboard_port(self) -> int:
        """8080, unless a service or a peer port has it: a site may share the controller's machine."""
        taken = {service.upstream.port for service in self.services} | self._proxy_ports() | {self.broker.port}
        return next(port for port in count(_DASHBOARD_PORT) if port not in taken)

    def site(self, name: Name) -> SiteEntry | None:
        return next((site for site in self.sites if site.name.id == name.id), None)

    def check(self) -> None:
        for kind, named, most in (("site", self.sites, MAX_SITES), ("service", self.services, MAX_SERVICES)):
            if len(named) > most:
                raise UserError(f"that makes {len(named)} {kind}s. A fleet has at most {most}.")
            ids = [each.name.id for each in named]
            if twice := next((each for each in named if ids.count(each.name.id) > 1), None):
                raise UserError(f"the {kind} '{twice.name}' is there twice; letter case does not count. Rename one.")
        self._check_ports()
        self._check_upstreams()

    def _proxy_ports(self) -> set[int]:
        firsts = {FIRST_DEVICE_PORT, *(site.peer_address(0).port for site in self.sites)}
        return {first + index for first in firsts for index in range(len(self.services))}

    def _check_upstreams(self) -> None:
        proxy_ports = self._proxy_ports()
        for service in self.services:
            if service.upstream.port in proxy_ports and service.upstream.host in ("127.0.0.1", "localhost", "::1"):
                raise UserError(
                    f"--service {service.name}={service.upstream}: the proxy will listen on that port, "
                    "so requests would loop. Move the service to another."
                )

    def _check_ports(self) -> None:
        taken = {self.broker: "the broker"}
        for site in self.sites:
            host = site.peer_address(0).host
            for index in range(len(self.services)):
                taken[Address.of(host, FIRST_DEVICE_PORT + index)] = "the port for devices"
            for index in range(len(self.services)):
                if (address := site.peer_address(index)) in taken or address.port > 65535:
                    cause = f"{taken[address]} is at {address} too" if address in taken else "its ports run past 65535"
                    raise UserError(f"site '{site.name}': {cause}. Give it another host or port, as NAME=HOST:PORT.")
                taken[address] = f"site '{site.name}'"

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self, enc_hook=str)) + b"\n"


def load_inventory(path: Path) -> Inventory:
    try:
        fields = json.loads(read_text(path, _MAX_BYTES))
        version = fields["version"]
    except (json.JSONDecodeError, RecursionError, KeyError, TypeError):
        raise UserError(f"{path}: this is not a fleet's inventory. Restore it from a backup.") from None
    if version != FORMAT_VERSION:
        raise UserError(f"{path}: it has format {version}, and this release reads {FORMAT_VERSION}. Upgrade edgesteer.")
    return convert(fields, Inventory, str(path))
