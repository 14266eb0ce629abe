"""The base of the floor's protocols."""

import asyncio
from abc import ABC, abstractmethod

_SCRATCH = memoryview(bytearray(2**18))


class Connection(asyncio.BufferedProtocol, ABC):
    """All read into one buffer, where a plain `asyncio.Protocol` would allocate 256 KiB for each read."""

    @abstractmethod
    def received(self, data: bytes) -> None: ...

    def get_buffer(self, sizehint: int) -> memoryview:
        return _SCRATCH

    def buffer_updated(self, nbytes: int) -> None:
        self.received(bytes(_SCRATCH[:nbytes]))
