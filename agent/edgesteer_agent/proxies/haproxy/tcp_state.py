"""Asks Linux about one TCP connection of another process. See sock_diag(7)."""

import socket
import struct
import sys
from ipaddress import ip_address
from typing import NamedTuple

_NETLINK_SOCK_DIAG, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, _INET_DIAG_INFO = 4, 20, 1, 2
_ESTABLISHED, _CLOSE_WAIT = 1, 8
_HEADER = struct.Struct("=IHHII")
_STATE_AT, _ATTRIBUTES_AT = _HEADER.size + 1, _HEADER.size + 72
_SINCE_DATA_AND_ACK = struct.Struct("=52xII")  # of struct tcp_info, in milliseconds

End = tuple[str, int]


class TcpState(NamedTuple):
    """`is_closed` says that the far end has sent its FIN. The times are since its last data and its last packet."""

    is_closed: bool
    since_data_s: float
    since_packet_s: float


def tcp_state(near: End, far: End) -> TcpState | None:
    """None if there is no such connection, as after a reset. Raises `OSError` where the system cannot tell."""
    if sys.platform != "linux":
        raise OSError("only Linux tells")
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, _NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_question(near, far))
        reply = kernel.recv(8192)
    if _HEADER.unpack_from(reply)[1] != _SOCK_DIAG_BY_FAMILY or reply[_STATE_AT] not in (_ESTABLISHED, _CLOSE_WAIT):
        return None
    since_data_ms, since_packet_ms = _SINCE_DATA_AND_ACK.unpack_from(_attribute(reply, _INET_DIAG_INFO))
    return TcpState(reply[_STATE_AT] == _CLOSE_WAIT, since_data_ms / 1000, since_packet_ms / 1000)


def _question(near: End, far: End) -> bytes:
    family = socket.AF_INET6 if ":" in near[0] else socket.AF_INET
    wanted = struct.pack("=BBBxI", family, socket.IPPROTO_TCP, 1 << (_INET_DIAG_INFO - 1), 0xFFFFFFFF)
    ends = struct.pack("!HH16s16s", near[1], far[1], ip_address(near[0]).packed, ip_address(far[0]).packed)
    body = wanted + ends + struct.pack("=Iq", 0, -1)  # on any interface, with any cookie
    return _HEADER.pack(_HEADER.size + len(body), _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST, 0, 0) + body


def _attribute(reply: bytes, wanted: int) -> bytes:
    at = _ATTRIBUTES_AT
    while at < len(reply):
        length, kind = struct.unpack_from("=HH", reply, at)
        if kind == wanted:
            return reply[at + 4 : at + length]
        at += max(length + 3 & ~3, 4)
    raise OSError("the kernel gave no details")
