"""A port that a daemon serves itself. A reload can move it, and it stays open through an upgrade."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from edgesteer_common.config.values import Address
from edgesteer_common.runtime.host import listen_on

Serve = Callable[[socket.socket], AbstractContextManager[object]]


class Port:
    """`key` is the setting that places it. `serve` gets a socket of its own, and serves it while its block lasts."""

    def __init__(self, key: str, serve: Serve) -> None:
        self._key = key
        self._serve = serve
        self._variable = f"EDGESTEER_OPEN_{key.upper()}"
        self._serving = ExitStack()
        self._address: Address | None = None
        self._socket: socket.socket | None = None

    def open(self, address: Address | None) -> None:
        descriptor, _, inherited = os.environ.pop(self._variable, "").partition(" ")
        if inherited:
            self._socket, self._address = socket.socket(fileno=int(descriptor)), Address(inherited)
            self._socket.set_inheritable(False)
            self._serving.enter_context(self._serve(self._socket.dup()))
        with self.moving(address):
            pass

    @contextmanager
    def moving(self, address: Address | None) -> Iterator[None]:
        """Claims the address at once, or raises `UserError`. Moves there only if the block ends well."""
        if address == self._address:
            yield
            return
        with ExitStack() as undo:
            claimed = undo.enter_context(listen_on(address, self._key, beside=self._socket)) if address else None
            yield
            undo.pop_all()
        serving = ExitStack()
        if claimed:
            serving.enter_context(self._serve(claimed.dup()))
        self.close()
        self._serving, self._address, self._socket = serving, address, claimed

    def close(self, for_upgrade: bool = False) -> None:
        """For an upgrade the socket stays open, and its callers wait until the new code accepts them."""
        self._serving.close()
        if self._socket and for_upgrade:
            self._socket.set_inheritable(True)
            os.environ[self._variable] = f"{self._socket.detach()} {self._address}"
        elif self._socket:
            self._socket.close()
        self._address = self._socket = None
