"""Small helpers for every test folder."""

import fcntl
import functools
import itertools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

EDGESTEER = [sys.executable, "-m", "edgesteer_common"]
_PORTS = range(20000, 32000)  # below the ephemeral range, so that no outgoing connection takes one meanwhile
_START = os.getpid() * 211 % len(_PORTS)  # far from the ports that the last run has just let go
_ports_to_try = itertools.chain(_PORTS[_START:], _PORTS[:_START])


def need(program):
    """The program's path, or a skip that names it."""
    folders = [os.environ.get("PATH", ""), str(Path(sys.executable).parent), "/usr/sbin"]
    return shutil.which(program, path=os.pathsep.join(folders)) or pytest.skip(f"{program} is not installed")


def free_port():
    """A free loopback port that no other test process on this machine is given while this one lives."""
    for port in _ports_to_try:
        try:
            fcntl.lockf(_port_claims(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            continue
        return port
    raise AssertionError("no free port")


def free_ports(count):
    """A range of neighbouring ports, each as from `free_port`."""
    ports = [free_port()]
    while len(ports) < count:
        port = free_port()
        ports = [*ports, port] if port == ports[-1] + 1 else [port]
    return ports


@functools.cache
def _port_claims():
    """A port is claimed by a lock on the byte of that number. The path ignores TMPDIR, since ports do."""
    return os.open(f"/tmp/edgesteer-test-ports-{os.getuid()}", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def wait_for(condition, what, timeout=30, every=0.05):
    """Poll until `condition()` is true and return its value. A refused connection counts as not yet."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if result := condition():
                return result
        except OSError as error:
            result = error
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}; last result: {result!r}"
        time.sleep(every)


def edgesteer(*arguments, timeout=240, **options):
    """Run the real command to its end."""
    command = [*EDGESTEER, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)
