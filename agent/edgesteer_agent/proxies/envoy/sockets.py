"""HTTP on Envoy's two Unix sockets: its admin interface, and the filter's control socket."""

from pathlib import Path

from edgesteer_agent.proxies.admin import exchange
from edgesteer_agent.proxies.driver import ProxyError


def ask(socket: Path, method: str, target: str, form: str = "", fields: str = "") -> str:
    head = f"{method} {target} HTTP/1.1\r\nhost: agent\r\nconnection: close\r\ncontent-length: {len(form)}\r\n{fields}"
    request = f"{head}content-type: application/x-www-form-urlencoded\r\n\r\n{form}"
    head, _, body = exchange(socket, request).partition("\r\n\r\n")
    body = _unchunked(body) if "chunked" in head else body
    if not head.startswith("HTTP/1.1 200"):
        raise ProxyError(f"Envoy refused {method} {target}: {' '.join((body or head).split())[:200]}")
    return body


def numbers(text: str) -> dict[str, int]:
    """The whole numbers among lines of `name: value`."""
    pairs = (line.rpartition(": ") for line in text.splitlines())
    return {name: int(value) for name, _, value in pairs if value.isdigit()}


def _unchunked(body: str) -> str:
    """The answers are ASCII, so characters count as bytes."""
    chunks, at = [], 0
    while (line_end := body.find("\r\n", at)) > 0 and (size := int(body[at:line_end], 16)):
        chunks.append(body[line_end + 2 : line_end + 2 + size])
        at = line_end + size + 4
    return "".join(chunks)
