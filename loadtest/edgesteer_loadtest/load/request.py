"""A user's own gateways, and the request to send them."""

import re
import socket
import ssl
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

import msgspec

from edgesteer_common.config.values import Address, Duration, parse_host
from edgesteer_common.errors import UserError
from edgesteer_loadtest.load.job import SITE_HEADER
from edgesteer_loadtest.quantities import MAX_BODY_BYTES

MAX_TIMEOUT_S = 600


class Gateway(str):
    """`http://host:port` or `https://host:port`."""

    @classmethod
    def parse(cls, value: object) -> Self:
        fix = 'write a scheme, host and port, such as "http://north.example:8101"; a path belongs under [request]'
        match = re.fullmatch(r"(https?)://(\[[^\]]+\]|[^/:@?#]+)(?::(\d+))?/?", str(value).strip().lower())
        try:
            if match:
                port = match[3] or {"http": "80", "https": "443"}[match[1]]
                address = Address.parse(Address.of(parse_host(match[2]), int(port)))
                return cls(f"{match[1]}://{address}")
        except ValueError:
            pass
        raise ValueError(fix)

    def try_to_connect(self, ca_file: Path | None) -> None:
        """Raises `OSError` if it cannot be reached, or is not to be trusted."""
        url = urlsplit(self)
        with socket.create_connection((url.hostname, url.port or 0), timeout=5) as connection:
            if url.scheme == "https":
                ssl.create_default_context(cafile=ca_file).wrap_socket(connection, server_hostname=url.hostname).close()


class Token(str):
    """A method, or a header's name."""

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", value.strip(), re.ASCII):
            raise ValueError("use letters, digits and hyphens only")
        return cls(value.strip())


def check_path(path: str) -> None:
    if not path.startswith("/") or not path.isprintable():
        raise ValueError(f'path = {path!r}: write one line that starts with /, such as "/inspect"')


class Request(msgspec.Struct):
    method: Token = Token("GET")
    path: str = "/"
    headers: dict[Token, str] = {}
    body: str | None = None
    body_file: Path | None = None
    timeout: Duration | None = None
    site_header: Token = Token(SITE_HEADER)
    ca_file: Path | None = None

    def __post_init__(self) -> None:
        check_path(self.path)
        if self.body is not None and self.body_file:
            raise ValueError("body and body_file are both set. Keep one.")
        if self.timeout is not None and not 0.001 <= self.timeout <= MAX_TIMEOUT_S:
            raise ValueError(f"timeout = {self.timeout:g}s: write a time from 1ms to 10min")
        for name, value in self.headers.items():
            if not (value.isascii() and value.isprintable()):
                raise ValueError(f"headers.{name}: write the value on one line, in ASCII")
            if name.lower() in ("content-length", "transfer-encoding"):
                raise ValueError(f"headers.{name} is set from the body. Remove it.")
        for key, path in (("body_file", self.body_file), ("ca_file", self.ca_file)):
            if path and not path.is_file():
                raise ValueError(f"{key} = {str(path)!r}: there is no such file. Check the path.")
        if self.body_file and self.body_file.stat().st_size > MAX_BODY_BYTES:
            raise ValueError(f"body_file = {str(self.body_file)!r}: use a file of at most {MAX_BODY_BYTES >> 20} MiB")

    def check_as_call(self, *, needs_method: bool) -> None:
        """gRPC allows less than HTTP does. Stand-ins take any method, and other servers only their own."""
        if needs_method and not re.fullmatch(r"/[\w.]+/\w+", self.path, re.ASCII):
            raise ValueError(f'path = {self.path!r}: name the gRPC method, such as "/package.Service/Method"')
        for name in self.headers:
            if not re.fullmatch(r"[\w.-]+(?<!-bin)", name.lower()):
                raise ValueError(f"headers.{name}: for gRPC, use letters, digits and hyphens, and do not end in -bin")

    def read_body(self) -> bytes:
        try:
            return self.body_file.read_bytes() if self.body_file else (self.body or "").encode()
        except OSError as error:
            raise UserError(
                f"{self.body_file}: cannot read the file: {error.strerror}. Check its permissions."
            ) from None
