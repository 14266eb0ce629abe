"""Loopback ports for a run."""

import itertools
import random
import socket

from edgesteer_common.errors import UserError

# Below the range that the kernel gives to outgoing connections, so that none takes a port before its server does.
_FIRST, _COUNT = 10000, 10000
_turns = itertools.count(random.SystemRandom().randrange(_COUNT))


def is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def free_port() -> int:
    for turn in itertools.islice(_turns, _COUNT):
        if is_free(port := _FIRST + turn % _COUNT):
            return port
    raise UserError(f"no port from {_FIRST} to {_FIRST + _COUNT - 1} is free on 127.0.0.1. Stop what holds them.")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex(("127.0.0.1", port)) == 0
