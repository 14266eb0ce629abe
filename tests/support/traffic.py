"""A stand-in service and a client, both on loopback, for tests with real proxies."""

import contextlib
import http.client
import itertools
import socket
import threading
import time
from collections import Counter, deque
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
        service.heads.append(self.headers)
        body = self._read_body()
        service.seen[self.headers.get("x-id")] += 1
        if script := service.scripts.get(self.path):
            script(self)
        elif self.headers.get("sec-websocket-key") and self.path != "/hold":
            self._echo()
        elif service.status == "hang up":
            self.close_connection = True
        else:
            self._work(service)
            head = f"HTTP/1.1 {service.status} X\r\nx-site: {service.name}\r\ncontent-length: {len(body)}\r\n"
            self.wfile.write(f"{head}{service.extra_headers}\r\n".encode() + body)

    do_POST = do_GET

    def _read_body(self):
        if self.headers.get("transfer-encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("content-length", 0)))
        parts = []
        while size := int(self.rfile.readline(), 16):
            parts.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(parts)

    def _work(self, service):
        if self.path == "/hold":
            service.hold(self.headers.get("x-id"))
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

    A request for /hold waits until `release` is set, or `let_go` names it. `scripts` has functions that answer in the
    service's place, by path. `heads` has each request's headers.
    """

    def __init__(self, name, workers=4, service_s=0.0, host="127.0.0.1", port=None, tls=None):
        self.name, self.service_s, self.status, self.extra_headers = name, service_s, 200, ""
        self.host, self.port = host, port or free_port()
        self.address = f"{host}:{self.port}"
        self.workers = threading.Semaphore(workers)
        self.seen, self.holding, self.connections = Counter(), set(), set()
        self.release = threading.Event()
        self.scripts, self.heads, self._let_go = {}, deque(maxlen=1000), set()
        self._server, self._tls = None, tls
        self.start()

    def start(self):
        self._server = _Server((self.host, self.port), _Handler)
        self._server.service = self
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, True, do_handshake_on_connect=False)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def hold(self, request_id):
        self.holding.add(request_id)
        deadline = time.monotonic() + 60
        while request_id not in self._let_go and not self.release.wait(0.01) and time.monotonic() < deadline:
            pass

    def let_go(self, request_id):
        self._let_go.add(request_id)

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
    headers: http.client.HTTPMessage | None = None


def connect(port):
    return http.client.HTTPConnection("127.0.0.1", port, timeout=30)


def _site_of(reply):
    """A service writes its name in UTF-8, and http.client reads headers as Latin-1."""
    name = reply.getheader("x-site")
    return name and name.encode("latin-1").decode()


def call(to, path="/", body=b"x", headers=None):
    """One POST, to a port or on an open connection."""
    connection = connect(to) if isinstance(to, int) else to
    request_id, started = str(next(_request_ids)), time.monotonic()
    try:
        connection.request("POST", path, body, {"x-id": request_id, **(headers or {})})
        reply = connection.getresponse()
        content, site = reply.read(), _site_of(reply)
        return Answer(reply.status, site, request_id, content, time.monotonic() - started, reply.headers)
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


def begin(port, path="/", headers=None, method="POST", body=b""):
    """A socket on which a request's head has been sent, with as much of its body as is given."""
    connection = socket.create_connection(("127.0.0.1", port), timeout=30)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    lines = "".join(f"{name}: {value}\r\n" for name, value in {"host": "x", **(headers or {})}.items())
    connection.sendall(f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body)
    return connection


def finish(connection):
    """The answer to the request begun on this socket, which is then closed."""
    with connection, http.client.HTTPResponse(connection) as reply:
        reply.begin()
        return Answer(reply.status, _site_of(reply), "", reply.read(), headers=reply.headers)


def websocket_offer():
    return {"upgrade": "websocket", "connection": "upgrade", "sec-websocket-key": generate_key()}


def open_websocket(port):
    connection = begin(port, headers=websocket_offer(), method="GET")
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
