"""Small helpers for every test folder."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

EDGESTEER = [sys.executable, "-m", "edgesteer_common"]
_handed_out = set()


def need(program):
    """The program's path, or a skip that names it."""
    folders = [os.environ.get("PATH", ""), str(Path(sys.executable).parent), "/usr/sbin"]
    return shutil.which(program, path=os.pathsep.join(folders)) or pytest.skip(f"{program} is not installed")


def free_port():
    """A free loopback port below the ephemeral range, so that no outgoing connection takes it meanwhile."""
    first = 20000 + 3000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw3")[2:]) % 4)  # a range for each worker
    for step in range(3000):
        port = first + (os.getpid() * 211 + step) % 3000
        if port not in _handed_out:
            _handed_out.add(port)
            with socket.socket() as probe:
                try:
                    probe.bind(("127.0.0.1", port))
                except OSError:
                    continue
                return port
    raise AssertionError("no free port")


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
