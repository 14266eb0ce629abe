"""Round trips to peers, by an HTTP exchange with each one's proxy: a TCP handshake could end at a relay.

However large the fleet, a site probes only the peers of its plans, and at most `_PER_ROUND` of them a second.
"""

import http.client
import ssl
import threading
import time
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

from edgesteer_common.config.values import Address
from edgesteer_common.protocol.messages import PROBE_PATH, Link

_ROUND_S = 1.0
_PER_ROUND = 4
_SETTLED_EVERY_S = 4.0
_SAMPLES = 4
_TIMEOUT_S = 2.0


def peer_connection(address: Address, tls: ssl.SSLContext | None) -> http.client.HTTPConnection:
    if tls is None:
        return http.client.HTTPConnection(address.host, address.port, timeout=_TIMEOUT_S)
    tls.check_hostname = False  # as in the proxies, a certificate of the fleet's CA is what admits a peer
    return http.client.HTTPSConnection(address.host, address.port, timeout=_TIMEOUT_S, context=tls)


def probe(connection: http.client.HTTPConnection) -> Link:
    """One timed exchange, on a connection that is kept open. Raises `OSError` or `HTTPException`."""
    if connection.sock is None:
        connection.connect()
    started = time.perf_counter()
    connection.request("GET", PROBE_PATH)
    answer = connection.getresponse()
    rtt_s = time.perf_counter() - started
    answer.read(4096)
    return Link(up=answer.status == 200, rtt_s=min(rtt_s, 60))


@dataclass
class _Target:
    connection: http.client.HTTPConnection
    due_at: float = 0.0
    rtts_s: deque[float] = field(default_factory=lambda: deque(maxlen=_SAMPLES))


class Prober:
    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self.links: dict[Address, Link] = {}
        self.tls = self._tls = tls  # set `tls` when the certificate is renewed
        self._wanted: frozenset[Address] = frozenset()
        self._targets: dict[Address, _Target] = {}
        threading.Thread(target=self._run, name="prober", daemon=True).start()

    def watch(self, addresses: Collection[Address]) -> None:
        self._wanted = frozenset(addresses)

    def _run(self) -> None:
        while True:
            self.probe_round(time.monotonic())
            time.sleep(_ROUND_S if self._targets else 0.1)

    def probe_round(self, now: float) -> None:
        wanted, kept = self._wanted, self._wanted if self._tls is self.tls else frozenset()
        self._tls = self.tls
        for address in self._targets.keys() - kept:
            self._targets.pop(address).connection.close()
        for address in wanted - self._targets.keys():
            self._targets[address] = _Target(peer_connection(address, self._tls))
        due = sorted((target.due_at, address) for address, target in self._targets.items() if target.due_at <= now)
        for _, address in due[:_PER_ROUND]:
            link = self._measure(self._targets[address], now)
            self.links = {known: old for known, old in self.links.items() if known in wanted} | {address: link}

    def _measure(self, target: _Target, now: float) -> Link:
        """The least of the last few round trips: a busy machine only ever adds to one."""
        try:
            link = probe(target.connection)
            target.rtts_s.append(link.rtt_s or 0)
        except (OSError, http.client.HTTPException):
            target.connection.close()
            link = Link(up=False)
        target.due_at = now + (_SETTLED_EVERY_S if link.up and len(target.rtts_s) == _SAMPLES else _ROUND_S / 2)
        return Link(link.up, min(target.rtts_s, default=None))
