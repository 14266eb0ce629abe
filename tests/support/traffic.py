"""A stand-in service and a client, both on loopback, for tests with real proxies."""

import contextlib
import http.client
import itertools
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from websockets.utils import accept_key, generate_key

from tests.support.basics import free_port

_UPGRADE = "upgrade: websocket\r\nconnection: upgrade\r\n"
_request_ids = itertools.count()


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, request, client_address):
        """Proxies hang up in mid-request in these tests."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        super().setup()
        self.server.service.connections.add(self.connection)

    def finish(self):
        self.server.service.connections.discard(self.connection)
        super().finish()

    def do_GET(self):
        service = self.server.service
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        service.seen[self.headers.get("x-id")] += 1
        if self.headers.get("upgrade"):
            self._echo()
        elif service.status == "hang up":
            self.close_connection = True
        else:
            self._work(service)
            head = f"HTTP/1.1 {service.status} X\r\nx-site: {service.name}\r\ncontent-length: {len(body)}\r\n"
            self.wfile.write(f"{head}{service.extra_headers}\r\n".encode() + body)

    do_POST = do_GET

    def _work(self, service):
        if self.path == "/hold":
            service.holding.add(self.headers.get("x-id"))
            service.release.wait(60)
        elif service.status == 200 and service.service_s:
            with service.workers:
                time.sleep(service.service_s)

    def _echo(self):
        accept = accept_key(self.headers["sec-websocket-key"])
        self.wfile.write(f"HTTP/1.1 101 Switching\r\n{_UPGRADE}sec-websocket-accept: {accept}\r\n\r\n".encode())
        while data := self.connection.recv(1024):
            self.wfile.write(data)
        self.close_connection = True

    def log_message(self, *arguments):
        pass


class Service:
    """A pool of workers that echoes the body, names itself in `x-site`, and counts each `x-id` that it sees.

    A request for /hold waits until `release` is set.
    """

    def __init__(self, name, workers=4, service_s=0.0, host="127.0.0.1", port=None):
        self.name, self.service_s, self.status, self.extra_headers = name, service_s, 200, ""
        self.host, self.port = host, port or free_port()
        self.address = f"{host}:{self.port}"
        self.workers = threading.Semaphore(workers)
        self.seen, self.holding, self.connections = Counter(), set(), set()
        self.release = threading.Event()
        self._server = None
        self.start()

    def start(self):
        self._server = _Server((self.host, self.port), _Handler)
        self._server.service = self
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None
        self.release.set()
        for connection in list(self.connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class Answer(NamedTuple):
    status: int  # 0 for a broken connection
    site: str | None
    id: str
    body: bytes = b""
    seconds: float = 0.0


def connect(port):
    return http.client.HTTPConnection("127.0.0.1", port, timeout=30)


def call(to, path="/", body=b"x", headers=None):
    """One POST, to a port or on an open connection."""
    connection = connect(to) if isinstance(to, int) else to
    request_id, started = str(next(_request_ids)), time.monotonic()
    try:
        connection.request("POST", path, body, {"x-id": request_id, **(headers or {})})
        reply = connection.getresponse()
        return Answer(reply.status, reply.getheader("x-site"), request_id, reply.read(), time.monotonic() - started)
    except (OSError, http.client.HTTPException):
        connection.close()
        return Answer(0, None, request_id)
    finally:
        if connection is not to:
            connection.close()


def sites_of(port, count):
    """Who served `count` requests sent one after another on one connection. A failure counts under its status."""
    with contextlib.closing(connect(port)) as connection:
        answers = [call(connection) for _ in range(count)]
    return Counter(answer.site if answer.status == 200 else answer.status for answer in answers)


def open_websocket(port):
    connection = socket.create_connection(("127.0.0.1", port), timeout=10)
    connection.sendall(f"GET / HTTP/1.1\r\nhost: x\r\n{_UPGRADE}sec-websocket-key: {generate_key()}\r\n\r\n".encode())
    assert b" 101 " in connection.recv(4096)
    return connection


class Load:
    """Requests at a steady rate, whatever the answers, while the `with` block lasts and for three minutes at most."""

    def __init__(self, port, rate_rps):
        self.answers = []
        self._port, self._rate_rps = port, rate_rps
        self._done = threading.Event()
        self._pool = ThreadPoolExecutor(128)
        self._thread = threading.Thread(target=self._send, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._done.set()
        self._thread.join()
        self._pool.shutdown(cancel_futures=True)

    def failures(self, since=0):
        return [answer for answer in self.answers[since:] if answer.status != 200]

    def _send(self):
        started = time.monotonic()
        for sent in range(int(180 * self._rate_rps)):
            if self._done.wait(max(started + sent / self._rate_rps - time.monotonic(), 0)):
                return
            self._pool.submit(lambda: self.answers.append(call(self._port)))
