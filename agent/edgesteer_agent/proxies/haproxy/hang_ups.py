"""Ends the requests whose senders have hung up, so that the service hears of it.

A sender that hangs up and one that only half-closes send the same FIN. HAProxy can end both (`option abortonclose`) or
neither. So it is set to end neither, and time tells them apart: a half-close follows its request at once.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from edgesteer_agent.proxies.haproxy.counters import parse_table
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket
from edgesteer_agent.proxies.haproxy.tcp_state import End, TcpState, tcp_state

HALF_CLOSE_S = 0.15  # longer than a busy device takes from one call to the next, and shorter than anyone waits
_STREAMS_A_SECOND = 2000  # bounds what the listings cost HAProxy and the agent, at 2 kB each
_HEAD = re.compile(r"^(0x[0-9a-f]+): \[[^\]]*\] id=(\d+) ", re.MULTILINE)
_ENDS = re.compile(r" source=([0-9a-f.:]+):(\d+)\n(?s:.*?)frontend=.* addr=([0-9a-f.:]+):(\d+)\n")
_IS_UNANSWERED = re.compile(r" res=\S+ \(.* total=0\)")
_SENT = re.compile(r"frontend=(\S+)-(\w+) .*\n.*\n +server=(?:replica\d+|(peer\d+))(?s:.*) scb=\S+ [^\n]* state=EST ")
_IS_VERSION_3 = re.compile(r" iobuf\.flags=")
_IS_HTTP_1 = re.compile(r" co0=\S+ ctrl=\S+ xprt=\S+ mux=H1 ")


class _Stream(NamedTuple):
    address: str
    id: str
    near: End
    far: End
    is_answered: bool
    tally: tuple[str, str] | None
    """The table and key that undo the error which HAProxy will count."""


class HangUps:
    def __init__(self, socket: HAProxySocket) -> None:
        self._socket = socket
        self._stayed_open: set[str] = set()
        self._found: set[str] = set()
        self._look_at = 0.0

    def end_them(self, now: float) -> None:
        if now < self._look_at:
            return
        listing = self._socket.ask("show sess all")
        self._look_at = now + len(_HEAD.findall(listing)) / _STREAMS_A_SECOND
        streams = list(_waiting(listing))
        self._found &= {stream.id for stream in streams}
        self._stayed_open &= self._found
        with suppress(OSError):
            for stream in streams:
                if self._has_hung_up(stream, tcp_state(stream.near, stream.far)):
                    self._end(stream)

    def _has_hung_up(self, stream: _Stream, state: TcpState | None) -> bool:
        """A connection that is no longer found was reset. One that never was may only be behind NAT."""
        if state is None:
            return stream.id in self._found
        self._found.add(stream.id)
        if not state.is_closed:
            if state.since_data_s >= HALF_CLOSE_S:
                self._stayed_open.add(stream.id)
            return False
        # Until something is sent to it, the sender's last packet is its FIN.
        is_late = not stream.is_answered and state.since_data_s - state.since_packet_s >= HALF_CLOSE_S
        return is_late or stream.id in self._stayed_open

    def _end(self, stream: _Stream) -> None:
        """HAProxy knows a stream by its address, which the next one may get. So look once more just before."""
        if stream in _waiting(self._socket.ask(f"show sess {stream.address}")):
            self._socket.ask(f"shutdown session {stream.address}")
            if stream.tally:
                self._count(*stream.tally)

    def _count(self, table: str, key: str) -> None:
        so_far = parse_table(self._socket.ask(f"show table {table} key {key}"))[key]["conn_cnt"]
        self._socket.tell(f"set table {table} key {key} data.conn_cnt {so_far + 1}")


def _waiting(listing: str) -> Iterator[_Stream]:
    """HTTP/1 requests that have all come. HAProxy sees to the rest itself: uploads, tunnels and HTTP/2."""
    parts = _HEAD.split(listing)[1:]
    for address, stream_id, details in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if " req.st=MSG_DONE " in details and _IS_HTTP_1.search(details) and (ends := _ENDS.search(details)):
            near, far = (ends[3], int(ends[4])), (ends[1], int(ends[2]))
            is_answered = not _IS_UNANSWERED.search(details)
            yield _Stream(address, stream_id, near, far, is_answered, _tally(details, is_answered))


def _tally(details: str, is_answered: bool) -> tuple[str, str] | None:
    """See counters.py."""
    if not (sent := _SENT.search(details)):
        return None
    service, door, peer = sent.groups()
    if is_answered:
        return (f"{service}-home", "devices-cut") if door == "devices" and _IS_VERSION_3.search(details) else None
    return f"{service}-home", f"{peer or ('inbound' if door == 'peers' else 'own')}-abandoned"
