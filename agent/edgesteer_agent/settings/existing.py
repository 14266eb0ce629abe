"""The settings for an HAProxy that the operator runs: where it is, and what its config calls things."""

import re
from collections import Counter
from pathlib import Path
from typing import Self

from msgspec import Struct, field

from edgesteer_common.config.values import Address
from edgesteer_common.names import Name


class ConfigName(str):
    """A name in HAProxy's config, holding nothing that a socket command could misread."""

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9_.:-]{1,100}", value.strip()):
            raise ValueError("write the name as haproxy.cfg has it: letters, digits and _ . : -")
        return cls(value.strip())


class ConfigNames(tuple[ConfigName, ...]):
    """Written as one name or a list of them."""

    @classmethod
    def parse(cls, value: object) -> Self:
        return cls(map(ConfigName.parse, value if isinstance(value, list) else [value]))


class ExistingProxy(Struct, kw_only=True):
    socket: Path
    log: Address

    def __post_init__(self) -> None:
        if self.log.host != "127.0.0.1":
            raise ValueError(f"log = '{self.log}': the agent hears HAProxy on loopback only. Write 127.0.0.1:5140")


class ExistingNames(Struct, kw_only=True):
    """`local` and `peers` are servers of `backend`. `guard` starts the names of the guard's two variables."""

    frontend: ConfigNames
    backend: ConfigName
    local: ConfigNames = ConfigNames()
    peers: dict[Name, ConfigName] = {}
    inbound: ConfigName | None = field(name="guests", default=None)
    guard: ConfigName | None = None

    def __post_init__(self) -> None:
        if not self.frontend:
            raise ValueError("frontend = []: name the frontend that devices call")
        if not self.servers:
            raise ValueError("local is missing. Name the backend's servers, in local or peers")
        if twice := [server for server, count in Counter(self.servers).items() if count > 1]:
            raise ValueError(f"peers: server '{twice[0]}' is named twice. Give each site a server of its own")
        if self.inbound == self.backend:
            raise ValueError(
                f"guests = '{self.inbound}': other sites' requests would be forwarded again. "
                "Give them a backend with local servers only"
            )
        if self.guard and not re.fullmatch(r"proc\.\w+", self.guard):
            raise ValueError(f"guard = '{self.guard}': write a process variable's name, such as \"proc.inspect\"")
        if self.guard and len(self.local) != 1:
            raise ValueError(f"guard = '{self.guard}': the guard needs exactly one server in local. Remove guard")

    @property
    def servers(self) -> list[str]:
        return [*self.local, *self.peers.values()]

    @property
    def backends(self) -> list[str]:
        return [self.backend, self.inbound] if self.inbound else [self.backend]

    @property
    def peer_servers(self) -> dict[str, str]:
        """By site id."""
        return {site.id: server for site, server in self.peers.items()}
