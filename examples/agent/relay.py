"""A toy proxy for the example agent, so that it has real requests to count and to steer.

It holds whole bodies in memory, needs a Content-Length, and has no TLS and no queue limit. Do not put it in production.
"""

import http.client
import threading
from collections import Counter, defaultdict
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from time import monotonic
from typing import NamedTuple

PROBE_PATH = "/.edgesteer/probe"
HOP_HEADERS = {"connection", "keep-alive", "content-length", "transfer-encoding"}


class Answer(NamedTuple):
    status: int
    headers: list[tuple[str, str]]
    body: bytes


class Request(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]
    body: bytes


def exchange(address: str, request: Request, timeout_s: float = 60) -> Answer | None:
    """None if no connection could be made, in which case the request may safely go elsewhere."""
    connection = http.client.HTTPConnection(address, timeout=timeout_s)
    try:
        connection.connect()
    except OSError:
        return None
    try:
        connection.request(request.method, request.path, request.body, request.headers)
        reply = connection.getresponse()
        return Answer(reply.status, reply.getheaders(), reply.read())
    except (OSError, http.client.HTTPException):
        return Answer(502, [], b"")
    finally:
        connection.close()


def listen(address: str, answer_to: Callable[[Request], Answer]) -> None:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def handle_any(self) -> None:
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            headers = {name: value for name, value in self.headers.items() if name.lower() not in HOP_HEADERS}
            answer = answer_to(Request(self.command, self.path, headers, body))
            self.send_response_only(answer.status)
            for name, value in answer.headers:
                if name.lower() not in HOP_HEADERS:
                    self.send_header(name, value)
            self.send_header("content-length", str(len(answer.body)))
            self.end_headers()
            self.wfile.write(answer.body)

        do_GET = do_POST = do_PUT = do_DELETE = handle_any

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

        def handle_error(self, *_: object) -> None:
            """Health checks hang up without a goodbye."""

    host, _, port = address.rpartition(":")
    threading.Thread(target=Server((host, int(port)), Handler).serve_forever, daemon=True).start()


class Relay:
    """`choose` is given the number in flight here, and returns a peer's id and address, or None to stay."""

    def __init__(
        self,
        site_id: str,
        upstream: str,
        choose: Callable[[int], tuple[str, str] | None],
        is_drained: Callable[[], bool],
    ) -> None:
        self.site_id, self.upstream, self.choose, self.is_drained = site_id, upstream, choose, is_drained
        self.lock = threading.Lock()
        self.arrivals = self.failed = self.in_flight = 0
        self.totals: defaultdict[str, Counter[str]] = defaultdict(Counter)  # by destination
        self.inbound: Counter[str] = Counter()

    def from_device(self, request: Request) -> Answer:
        with self.lock:
            self.arrivals += 1
        started = monotonic()
        peer = self.choose(self.in_flight)
        if peer and (answer := exchange(peer[1], request)):
            destination = peer[0]
        else:
            destination, answer = self.site_id, self.serve_here(request)
        with self.lock:
            self.failed += answer.status >= 500
            self.totals[destination].update(tally(request, answer, started))
        return answer

    def from_peer(self, request: Request) -> Answer:
        """Another site's request is never forwarded again."""
        if request.path == PROBE_PATH:
            return Answer(200 if self.service_is_up() and not self.is_drained() else 503, [], b"")
        started = monotonic()
        answer = self.serve_here(request)
        with self.lock:
            self.inbound.update(tally(request, answer, started))
        return answer

    def serve_here(self, request: Request) -> Answer:
        with self.lock:
            self.in_flight += 1
        try:
            return exchange(self.upstream, request) or Answer(503, [], b"")
        finally:
            with self.lock:
                self.in_flight -= 1

    def service_is_up(self) -> bool:
        connection = http.client.HTTPConnection(self.upstream, timeout=1)
        try:
            connection.connect()
        except OSError:
            return False
        connection.close()
        return True


def tally(request: Request, answer: Answer, started: float) -> dict:
    """What one request adds to a `totals` map. Counts must be integers: a bool or a float is refused."""
    size = len(request.body) + len(answer.body)
    errors = int(answer.status >= 500)
    return {"requests": 1, "bytes": size, "errors": errors, "timed": 1, "latency_s": monotonic() - started}


def probe(address: str) -> dict:
    """A `links` entry for the peer at `address`. A new connection takes one round trip, and the exchange another."""
    started = monotonic()
    answer = exchange(address, Request("GET", PROBE_PATH, {}, b""), timeout_s=2)
    return {"up": answer.status == 200, "rtt_s": (monotonic() - started) / 2} if answer else {"up": False}
