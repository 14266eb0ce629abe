"""One exchange with a proxy's admin socket."""

import os
import socket
from pathlib import Path

from edgesteer_agent.proxies.driver import ProxyError

_TIMEOUT_S = 2.0
_MAX_SOCKET_PATH = 100


def exchange(path: Path, request: str) -> str:
    """Send `request` to a Unix socket and return all that comes back before it closes."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT_S)
            _connect(connection, path)
            connection.sendall(request.encode())
            return b"".join(iter(lambda: connection.recv(65536), b"")).decode(errors="replace")
    except OSError as error:
        raise ProxyError(f"no answer on {path}: {error.strerror or error}") from None


def _connect(connection: socket.socket, path: Path) -> None:
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        connection.connect(str(path))
        return
    folder = os.open(path.parent, os.O_RDONLY)  # a socket's path is limited to about 100 bytes; state_dir is not
    try:
        connection.connect(f"/proc/self/fd/{folder}/{path.name}")
    finally:
        os.close(folder)
