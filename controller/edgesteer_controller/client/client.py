"""Calls a controller. It goes straight there, through no proxy and no redirect, so the token reaches nobody else."""

import http.client
import json
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TypeVar
from urllib.parse import SplitResult, urlencode, urlsplit

import msgspec

from edgesteer_common.config.settings import load_settings
from edgesteer_common.config.values import Address, parse_host
from edgesteer_common.errors import UserError
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.status.shapes import Change, Demand, State
from edgesteer_controller.live.token import VARIABLE, given_token, made_token_file

DEFAULT_URL = "http://127.0.0.1:8080"
_TIMEOUT_S = 20.0
_EXPORT_TIMEOUT_S = 300.0
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_TOKEN_FIX = f"Name the controller's settings with --config, or its token with --token-file or {VARIABLE}."

T = TypeVar("T")


class Unreachable(UserError):
    """No answer came."""


class ApiClient:
    def __init__(self, config: Path | None, url: str | None, token_file: Path | None) -> None:
        self._settings = load_settings(config, ControllerSettings) if config else None
        self._token_file = token_file
        self._url = _parsed(url or (_url_of(self._settings.http) if self._settings else DEFAULT_URL))

    def state(self) -> State:
        return self._call("/api/state", State)

    def demand(self, service: str, span_s: float | None) -> Demand:
        query = urlencode({"service": service} | ({"span_s": span_s} if span_s else {}), errors="replace")
        return self._call(f"/api/demand?{query}", Demand, timeout_s=_EXPORT_TIMEOUT_S)

    def change(self, action: str, **order: object) -> Change:
        headers = {"authorization": f"Bearer {self._token()}", "content-type": "application/json"}
        return self._call(f"/api/{action}", Change, json.dumps(order).encode(), headers)

    def _token(self) -> str:
        settings = self._settings
        token = given_token(self._token_file or (settings.token_file if settings else None))
        if not token and settings:
            token = given_token(made_token_file(settings.state_dir))
        if not token:
            raise UserError(f"a change needs the controller's token. {_TOKEN_FIX}")
        return token

    def _call(
        self,
        path: str,
        kind: type[T],
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        timeout_s: float = _TIMEOUT_S,
    ) -> T:
        url = self._url
        connect = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        try:
            with closing(connect(url.netloc, timeout=timeout_s)) as connection:
                connection.request("POST" if body else "GET", url.path.rstrip("/") + path, body, headers or {})
                answer = connection.getresponse()
                status, data = answer.status, answer.read()
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or repr(error)
            raise Unreachable(
                f"no answer from a controller at {url.geturl()}: {cause}. Start it, or name it with --config or --url."
            ) from None
        return self._read(status, data, kind)

    def _read(self, status: int, data: bytes, kind: type[T]) -> T:
        try:
            if status == http.client.OK:
                return msgspec.json.decode(data, type=kind)
            detail = json.loads(data)["detail"]
            if isinstance(detail, list):
                detail = "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in detail)
        except (ValueError, LookupError, TypeError):
            detail = None
        if status == http.client.UNAUTHORIZED:
            raise UserError(f"{self._url.geturl()} refused the token. {_TOKEN_FIX}")
        if detail in (None, http.client.responses.get(status)):
            raise UserError(
                f"{self._url.geturl()} does not answer as a controller of this release does (status {status}). "
                "Check the address."
            )
        raise UserError(str(detail))


def _url_of(address: Address) -> str:
    return f"http://{Address.of(_LOOPBACK.get(address.host, address.host), address.port)}"


def _parsed(text: str) -> SplitResult:
    if "@" in text or "?" in text:
        raise UserError(f"--url: give only the controller's address, such as {DEFAULT_URL}. {_TOKEN_FIX}")
    try:
        url = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        if url.scheme in ("http", "https") and parse_host(url.hostname or "") and url.port != 0 and url.path.isascii():
            return url._replace(fragment="")
    except ValueError:
        pass
    raise UserError(f"--url {text!r}: write the controller's address, such as {DEFAULT_URL}.")
