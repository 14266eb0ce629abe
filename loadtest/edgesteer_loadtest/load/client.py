"""Send a job's requests over keep-alive connections.

It costs less CPU than Locust's general client, which matters when the load shares two cores with the plant. It never
sends a request twice and follows no redirect.
"""

import time
from functools import cache
from itertools import cycle
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import gevent.select
import gevent.socket
import gevent.ssl
from geventhttpclient.response import HTTPParseError, HTTPResponse

from edgesteer_loadtest.load.job import NO_ANSWER, Job
from edgesteer_loadtest.load.mix import ANSWER_HEADER, WORK_HEADER, RequestKind

_TRUSTED_IDLE_S = 0.1
_COPIED_BYTES = 2**14  # a smaller body leaves in one piece with its head


class Answer(NamedTuple):
    status: int
    served_at: str = ""
    error: Exception | None = None


class HttpClient:
    def __init__(self, url: str, job: Job) -> None:
        self._url = urlsplit(url)
        self._job = job
        self._target = url.partition(self._url.netloc)[2] or "/"
        self._tls = _tls_context(job.ca_file) if self._url.scheme == "https" else None
        self._idle: list[tuple[float, Any]] = []
        self._bodies = cycle(job.bodies or [b""])
        self._form = cache(self._make_form)

    def _make_form(self, kind: RequestKind, body_bytes: int) -> tuple[str, bytes]:
        """The method, and the head up to the request's own work."""
        job = self._job
        method = "POST" if kind.request_bytes and job.method == "GET" else job.method
        target = quote(kind.path or self._target, safe="%/?=&;:@+,!$'()*[]")
        headers = {
            "host": self._url.netloc.removesuffix(":443" if self._tls else ":80"),
            "user-agent": "edgesteer-experiment",
        }
        headers |= {name.lower(): value for name, value in job.headers.items()}
        if body_bytes or method not in ("GET", "HEAD"):
            headers["content-length"] = str(body_bytes)
        if kind.answer_bytes:
            headers[ANSWER_HEADER] = str(kind.answer_bytes)
        lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers.items()), ""]
        return method, "\r\n".join(lines).encode()

    def ask(self, kind: RequestKind, work: float) -> Answer:
        try:
            with gevent.Timeout(self._job.timeout_s, TimeoutError("no whole answer in time")):
                response = self._exchange(kind, work)
        except (OSError, HTTPParseError) as error:
            return Answer(NO_ANSWER, error=error)
        status, served_at = response.status_code, str(response.get(self._job.site_header, ""))
        return Answer(status, served_at, None if status < 400 else OSError(f"status {status}"))

    def _exchange(self, kind: RequestKind, work: float) -> HTTPResponse:
        body = next(self._bodies) or filler(kind.request_bytes)
        method, head = self._form(kind, len(body))
        head += f"{WORK_HEADER}: {work:.6f}\r\n\r\n".encode() if self._job.mix else b"\r\n"
        connection = self._reuse() or self._connect()
        try:
            for part in (head + body,) if len(body) < _COPIED_BYTES else (head, body):
                connection.sendall(part)
            response = self._read(connection, method)
        except BaseException:
            connection.close()
            raise
        if response.should_close():
            connection.close()
        else:
            self._idle.append((time.monotonic(), connection))
        return response

    def _read(self, connection: Any, method: str) -> HTTPResponse:
        response = HTTPResponse(method)
        data = b"not yet"
        while not response.message_complete or response.status_code < 200:
            if not data:
                raise ConnectionError("the connection closed before the answer was whole")
            response.feed(data := connection.recv(2**16))
        return response

    def _reuse(self) -> Any:
        while self._idle:
            since, connection = self._idle.pop()
            if time.monotonic() - since < _TRUSTED_IDLE_S or not _was_closed(connection):
                return connection
            connection.close()
        return None

    def _connect(self) -> Any:
        connection = _open(self._url.hostname, self._url.port or (443 if self._tls else 80))
        connection.setsockopt(gevent.socket.IPPROTO_TCP, gevent.socket.TCP_NODELAY, 1)
        return self._tls.wrap_socket(connection, server_hostname=self._url.hostname) if self._tls else connection


def _open(host: str | None, port: int) -> Any:
    if host != "127.0.0.1":
        return gevent.socket.create_connection((host, port))
    connection = gevent.socket.socket()  # `create_connection` would ask a thread to resolve even this address
    try:
        connection.connect((host, port))
    except BaseException:
        connection.close()
        raise
    return connection


def _was_closed(connection: Any) -> bool:
    """An idle connection has nothing to read but its end."""
    poller = gevent.select.poll()
    poller.register(connection, gevent.select.POLLIN)
    return bool(poller.poll(0))


@cache
def filler(size: int) -> bytes:
    return bytes(size)


@cache
def _tls_context(ca_file: str | None) -> Any:
    return gevent.ssl.create_default_context(cafile=ca_file)
