"""What a daemon claims on its host: a state folder of its own and ports."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO

from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError

_MAX_SOCKET_PATH = 100


def try_lock(path: Path) -> IO[bytes] | None:
    """The open file with its lock, or None while another process holds it. The lock ends with its last holder."""
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def claim_state_dir(folder: Path, role: str) -> IO[bytes]:
    """Make the folder, private to this user, and lock it for as long as the returned file is open."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = try_lock(folder / f"{role}.lock")
    except OSError as error:
        raise UserError(f"state_dir = '{folder}': {error.strerror}. Name a folder that this user can write.") from None
    if lock is None:
        raise UserError(f"state_dir = '{folder}': another {role} is using it. Stop that one, or name another folder.")
    return lock


def write_atomically(path: Path, data: bytes, *, durable: bool = False) -> None:
    """Replace the file whole or not at all, readable by its owner only. `durable` also outlasts a power cut."""
    draft = path.with_name(f".{path.name}.new")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


def listen_on(address: Address, key: str, beside: socket.socket | None = None) -> socket.socket:
    """A listening socket, or an error that names the setting `key`. It may overlap `beside`, which it is to replace."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    shares_port = beside is not None and beside.getsockname()[1] == address.port
    try:
        if beside and shares_port:
            beside.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        return socket.create_server((address.host, address.port), family=family, reuse_port=shares_port)
    except OSError as error:
        cause, fix = {
            errno.EADDRINUSE: ("the port is in use", "Stop what listens there, or choose another port"),
            errno.EACCES: ("this user may not open that port", "Choose a port above 1023"),
        }.get(error.errno or 0, ("that is no address of this machine", "Use one of its addresses, or 0.0.0.0"))
        raise UserError(f"{key} = '{address}': {cause}. {fix}.") from None


@contextmanager
def short_path(path: Path) -> Iterator[str]:
    """A name for a Unix socket at `path`. Such names are limited to about 100 bytes, and state_dir is not."""
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def set_aside(path: Path) -> Path:
    """Rename a damaged file, so that it is never overwritten."""
    kept = next(name for number in count(1) if not (name := path.with_name(f"{path.name}.damaged-{number}")).exists())
    try:
        path.rename(kept)
    except OSError:
        return path
    return kept
