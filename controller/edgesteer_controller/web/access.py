"""Who may change things, and what every request and answer must satisfy."""

import logging
import secrets
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, Request
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from edgesteer_common.runtime.host import write_atomically
from edgesteer_common.runtime.logs import Throttle
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.token import VARIABLE, given_token, made_token_file
from edgesteer_controller.web.refusal import Refusal

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 16 * 1024
_HEADERS = {
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}
_BEARER = HTTPBearer(auto_error=False, description=f"From `token_file`, {VARIABLE} or `<state_dir>/token`.")


def controller_token(settings: ControllerSettings) -> str:
    """The one that is given, else the one that was made at an earlier start, else a new one."""
    path = made_token_file(settings.state_dir)
    if token := given_token(settings.token_file) or (path.exists() and path.stat().st_size and given_token(path)):
        return token
    token = secrets.token_urlsafe(32)
    try:
        write_atomically(path, f"{token}\n".encode(), durable=True)
        log.info("made the token for operator commands: it is in %s", path)
    except OSError as error:
        log.error("cannot write %s: %s. No change can be made until a restart can write it", path, error.strerror)
    return token


def token_check() -> Callable[..., None]:
    """A dependency for the routes that change state."""
    throttle = Throttle(log)

    def check(request: Request, offered: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]) -> None:
        token: str = request.app.state.token
        if not offered or not secrets.compare_digest(offered.credentials.encode(), token.encode()):
            fault = "wrong" if offered else "missing"
            throttle.warn("token", f"refused a change from {caller(request)}: the token is {fault}")
            raise Refusal(401, f"the token is {fault}", {"www-authenticate": "Bearer"})

    return check


def caller(request: Request) -> str:
    return request.client.host if request.client else "an unknown address"


class Limits:
    """Refuses a large body before reading it, and tells browsers to load nothing from elsewhere."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers, app = Headers(raw=scope.get("headers", [])), self._app
        if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            app = JSONResponse({"detail": f"send at most {MAX_BODY_BYTES} bytes, with a Content-Length"}, 413)
        await app(scope, receive, send_with_headers)
