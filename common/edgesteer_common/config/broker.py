"""The settings that agents and controllers share: where the broker is, and the credentials for it."""

import os
import ssl
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from msgspec import Struct

from edgesteer_common.config.text import read_text
from edgesteer_common.config.values import Address, parse_host
from edgesteer_common.errors import UserError

LogFormat = Literal["text", "json"]
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


class BrokerUrl(str):
    """`mqtt://host:port`, or `mqtts://host:port` for TLS."""

    @classmethod
    def parse(cls, value: object) -> Self:
        if "@" in str(value):
            raise ValueError("keep credentials out of the URL: set broker_user and broker_password_file")
        try:
            url = urlsplit(str(value).strip())
            port = _DEFAULT_PORTS[url.scheme] if url.port is None else url.port
            if url.scheme in _DEFAULT_PORTS and port and not (url.path.strip("/") or url.query or url.fragment):
                return cls(f"{url.scheme}://{Address.of(parse_host(url.hostname or ''), port)}")
        except (KeyError, ValueError):
            pass
        raise ValueError('write mqtt://host:port or mqtts://host:port, such as "mqtt://127.0.0.1:1883"')

    @property
    def address(self) -> Address:
        return Address(self.partition("://")[2])

    @property
    def uses_tls(self) -> bool:
        return self.startswith("mqtts:")


class TlsSettings(Struct, kw_only=True):
    ca: Path
    cert: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise ValueError("cert and key go together: set both, or neither")

    def client_context(self) -> ssl.SSLContext:
        """A context that trusts `ca` alone and presents `cert`."""
        step = f"tls.ca = '{self.ca}'"
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.cert:
                step = f"tls.cert = '{self.cert}' with tls.key = '{self.key}'"
                context.load_cert_chain(self.cert, self.key, password="")
        except OSError as error:
            raise UserError(
                f"{step}: {error.strerror or error}. Name readable PEM files, with the key unencrypted and matching."
            ) from None
        return context


class DaemonSettings(Struct, kw_only=True):
    broker: BrokerUrl
    state_dir: Path
    broker_user: str | None = None
    broker_password_file: Path | None = None
    tls: TlsSettings | None = None
    log_format: LogFormat = "text"

    def broker_password(self) -> str | None:
        return read_secret(self.broker_password_file, "EDGESTEER_BROKER_PASSWORD")

    def check_credentials(self) -> None:
        """Raises `UserError` if a file that the broker's session needs cannot be used."""
        if self.tls and self.broker.uses_tls:
            self.tls.client_context()
        if self.broker_user:
            self.broker_password()


def read_secret(path: Path | None, variable: str) -> str | None:
    """A secret from its file if one is named, else from the environment."""
    return read_text(path, 4096).strip() if path else os.environ.get(variable) or None
