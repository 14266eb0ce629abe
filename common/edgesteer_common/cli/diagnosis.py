"""The findings of `edgesteer check`, and the checks that agents and controllers share."""

import os
import ssl
import stat
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from edgesteer_common.config.broker import DaemonSettings, TlsSettings
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import Message
from edgesteer_common.protocol.mqtt import Session
from edgesteer_common.runtime.host import try_lock

_CONNECT_S = 10.0
RENEW_DAYS = 30
_RENEW = "edgesteer init FOLDER --renew"


class Finding(NamedTuple):
    """`text` says what was found and, unless all is well, what to do."""

    grade: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str


def is_held(lock_path: Path) -> bool:
    """Whether a process holds the lock. It makes no file, which the daemon's user might then not own."""
    with suppress(OSError):
        if lock_path.exists():
            if (lock := try_lock(lock_path)) is None:
                return True
            lock.close()
    return False


def check_state_dir(folder: Path) -> Iterator[Finding]:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))  # noqa: PTH110 - never raises
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        yield Finding("ok", "state_dir", f"{folder} can be written")
    else:
        yield Finding(
            "FAIL",
            "state_dir",
            f"this user cannot write in {nearest}. Run as the daemon's user, or name another folder",
        )


def check_secrets(settings: DaemonSettings, more: Mapping[str, Path | None]) -> Iterator[Finding]:
    files = {"tls.key": settings.tls and settings.tls.key, "broker_password_file": settings.broker_password_file}
    for key, path in {**files, **more}.items():
        if not path:
            continue
        if not os.access(path, os.R_OK):
            yield Finding("FAIL", key, f"this user cannot read {path}. Check the path and its permissions")
        elif path.stat().st_mode & stat.S_IRWXO:
            yield Finding("warn", key, f"every user may open {path}. Mend it: chmod o= '{path}'")


def check_certificate(tls: TlsSettings | None, for_peers: bool) -> Generator[Finding, None, str | None]:
    """Verifies it as its peers will. Returns the name that it is made out to, if it is good."""
    try:
        if tls:
            tls.client_context()
        if not tls or not tls.cert:
            return None
        details = _verified(tls, as_server=False)
        if for_peers:
            _verified(tls, as_server=True)
    except UserError as error:
        yield Finding("FAIL", "certificate", str(error))
        return None
    except ssl.SSLError as error:
        cause = getattr(error, "verify_message", error.reason)
        fix = (
            f"Check this machine's clock, or renew it: {_RENEW}"
            if _is_about_time(cause)
            else "Use the files of one fleet"
        )
        yield Finding("FAIL", "certificate", f"tls.ca does not vouch for tls.cert: {cause}. {fix}")
        return None
    name = str(dict(part[0] for part in details["subject"]).get("commonName", ""))
    days = (ssl.cert_time_to_seconds(details["notAfter"]) - time.time()) / 86400
    if days < RENEW_DAYS:
        yield Finding("warn", "certificate", f"it expires in {days:.0f} days. Renew it: {_RENEW}")
    else:
        yield Finding("ok", "certificate", f"made out to '{name}', good for {days:.0f} days more")
    return name


def check_broker(
    settings: DaemonSettings, topics: Sequence[str], listen_s: float
) -> Generator[Finding, None, list[Message] | None]:
    """Connects as the daemon would, and publishes nothing. Returns what it heard, or None if it did not get in."""
    try:
        session = Session(settings, topics)
    except UserError as error:
        yield Finding("FAIL", "broker", f"not tried: {error}")
        return None
    session.start()
    try:
        heard = _listen(session, listen_s)
        if not session.connections:
            yield Finding("FAIL", "broker", session.trouble or f"{settings.broker} does not answer. Check any firewall")
            return None
    finally:
        session.close()
    if settings.broker.uses_tls or settings.broker.address.host in ("localhost", "127.0.0.1", "::1"):
        yield Finding("ok", "broker", f"connected to {settings.broker}")
    else:
        yield Finding("warn", "broker", f"connected to {settings.broker}, with no TLS. `edgesteer init` sets that up")
    return heard


def _listen(session: Session, listen_s: float) -> list[Message]:
    heard: list[Message] = []
    deadline = time.monotonic() + _CONNECT_S
    while not (session.connections or session.trouble) and time.monotonic() < deadline:
        heard += session.inbox.take(0.05)
    deadline = time.monotonic() + listen_s
    while session.connections and time.monotonic() < deadline:
        heard += session.inbox.take(0.05)
    return heard


def _is_about_time(cause: object) -> bool:
    return "expired" in str(cause) or "not yet valid" in str(cause)


def _verified(tls: TlsSettings, as_server: bool) -> dict[str, Any]:
    """The certificate's details, from a handshake in memory in which the other side verifies it."""
    assert tls.cert
    server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    client.check_hostname = False
    for context in (server, client):
        context.load_verify_locations(tls.ca)
        context.load_cert_chain(tls.cert, tls.key, password="")
        context.verify_mode = ssl.CERT_REQUIRED if (context is client) == as_server else ssl.CERT_NONE
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    caller, called = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in (caller, called) * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return (caller if as_server else called).getpeercert() or {}
