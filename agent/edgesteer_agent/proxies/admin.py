"""One exchange with a proxy's admin socket."""

import socket
from pathlib import Path

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_common.runtime.host import short_path

_TIMEOUT_S = 2.0


def exchange(path: Path, request: str) -> str:
    """Send `request` to a Unix socket and return all that comes back before it closes."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, short_path(path) as name:
            connection.settimeout(_TIMEOUT_S)
            connection.connect(name)
            connection.sendall(request.encode())
            return b"".join(iter(lambda: connection.recv(65536), b"")).decode(errors="replace")
    except OSError as error:
        raise ProxyError(f"no answer on {path}: {error.strerror or error}") from None
