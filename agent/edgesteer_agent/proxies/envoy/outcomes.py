"""What Envoy's words for a request that has ended mean, in its timings and its counters alike."""

from functools import lru_cache
from typing import NamedTuple

from edgesteer_agent.proxies.grpc_status import http_status
from edgesteer_agent.readings import INBOUND, LOCAL

# Response flags: the request reached no service; the server went silent or broke off.
_UNSENT = {"NC", "UF", "UH", "UO"}
_BROKEN = {"UC", "UR", "UT", "UPE", "SI"}


class EndedRequest(NamedTuple):
    """`destination` is None if no server took the request. `status` is the server's, or 0 if no head came.

    `is_counted` says that the filter saw the head, and counted the request then.
    """

    service: str
    home: str
    destination: str | None
    status: int
    is_counted: bool
    is_broken: bool
    caller_got: int


@lru_cache(maxsize=1024)
def outcome(words: str) -> EndedRequest:
    """templates/logs.j2 has the words. A missing one may be empty or a dash."""
    service, port, cluster, head, given, grpc_in_head, grpc_in_trailer, flags = words.split(" ")
    home, raised = INBOUND if port == "peers" else LOCAL, set(flags.split(","))
    grpc_status = grpc_in_trailer if grpc_in_trailer.isdecimal() else grpc_in_head
    is_counted = head.isdecimal()
    if not is_counted and flags == "-" and "200" <= given < "400" and not grpc_status.isdecimal():
        head = given  # Envoy itself relays such an answer to a WebSocket's handshake
    status, caller_got = _status(head, grpc_status), _status(given, grpc_status)
    _, server, *_ = f"{cluster}.".split(".")
    is_taken = server and head != "refused" and (status or not raised & _UNSENT)
    destination = (home if server.startswith("home") else server) if is_taken else None
    return EndedRequest(service, home, destination, status, is_counted, bool(raised & _BROKEN), caller_got)


def _status(http: str, grpc: str) -> int:
    if http == "200" and grpc.isdecimal():
        return http_status(int(grpc))
    return int(http) if http.isdecimal() else 0
