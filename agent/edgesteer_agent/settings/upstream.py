"""Where a site's service is, and how it is spoken to."""

import re
from dataclasses import dataclass
from typing import Self

from edgesteer_common.config.values import Address, parse_host

MAX_REPLICAS = 32
_DEFAULT_PORTS = {"http": 80, "https": 443, "grpc": 80, "grpcs": 443}


@dataclass(frozen=True)
class Upstream:
    """The replicas of a service, which all speak one protocol. Written as one address or a list of them."""

    scheme: str
    replicas: tuple[Address, ...]

    @classmethod
    def parse(cls, value: object) -> Self:
        written = value if isinstance(value, list) else [value]
        if not 1 <= len(written) <= MAX_REPLICAS:
            raise ValueError(
                f"give 1 to {MAX_REPLICAS} addresses, or leave upstream out if this site lacks the service"
            )
        schemes, replicas = zip(*map(_scheme_and_address, written), strict=True)
        if len(set(schemes)) > 1:
            raise ValueError("a service's replicas speak one protocol: start each address with the same scheme")
        if len(set(replicas)) < len(replicas):
            raise ValueError("an address is there twice; remove one")
        return cls(schemes[0], replicas)

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("https", "grpcs")

    @property
    def is_grpc(self) -> bool:
        return self.scheme in ("grpc", "grpcs")

    def __str__(self) -> str:
        return ", ".join(
            replica if self.scheme == "http" else f"{self.scheme}://{replica}" for replica in self.replicas
        )


def _scheme_and_address(value: object) -> tuple[str, Address]:
    if not isinstance(value, str) or "://" not in value:
        return "http", Address.parse(value)
    scheme, _, place = value.strip().lower().removesuffix("/").partition("://")
    if scheme not in _DEFAULT_PORTS:
        raise ValueError("start the address with http://, https://, grpc:// or grpcs://, or with nothing for http://")
    if re.search("[/?#@]", place):
        raise ValueError(f'requests keep their own path and sign-in: write no more than "{scheme}://host:port"')
    return scheme, Address.parse(place if re.search(r":[^\]]*$", place) else f"{place}:{_DEFAULT_PORTS[scheme]}")


class HostHeader(str):
    """`host` or `host:port`, holding nothing that a config file could misread."""

    @classmethod
    def parse(cls, value: object) -> Self:
        text = value if isinstance(value, str) else ""
        try:
            return cls(Address.parse(text))
        except ValueError:
            name = parse_host(text)
            return cls(f"[{name}]" if ":" in name else name)

    @property
    def name(self) -> str:
        """Without the port."""
        return re.sub(r":\d+$", "", self).strip("[]")
