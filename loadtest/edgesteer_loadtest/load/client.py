"""Send one fixed request again and again over keep-alive connections.

It costs less CPU than Locust's general client, which matters when the load shares two cores with the plant. It never
sends a request twice and follows no redirect.
"""

import time
from functools import cache
from typing import Any
from urllib.parse import quote, urlsplit

import gevent.select
import gevent.socket
import gevent.ssl
from geventhttpclient.response import HTTPResponse

from edgesteer_loadtest.load.job import Job

_TRUSTED_IDLE_S = 0.1


class Client:
    def __init__(self, url: str, job: Job) -> None:
        self._url = urlsplit(url)
        self._method = job.method
        self._tls = _tls_context(job.ca_file) if self._url.scheme == "https" else None
        self._idle: list[tuple[float, Any]] = []
        target = quote(url.partition(self._url.netloc)[2] or "/", safe="%/?=&;:@+,!$'()*[]")
        headers = {
            "host": self._url.netloc.removesuffix(":443" if self._tls else ":80"),
            "user-agent": "edgesteer-experiment",
        }
        headers |= {name.lower(): value for name, value in job.headers.items()}
        if job.body or job.method not in ("GET", "HEAD"):
            headers["content-length"] = str(len(job.body))
        lines = [f"{job.method} {target} HTTP/1.1", *map(": ".join, headers.items()), "", ""]
        self._request = "\r\n".join(lines).encode() + job.body

    def ask(self) -> HTTPResponse:
        connection = self._reuse() or self._connect()
        try:
            connection.sendall(self._request)
            response = self._read(connection)
        except BaseException:
            connection.close()
            raise
        if response.should_close():
            connection.close()
        else:
            self._idle.append((time.monotonic(), connection))
        return response

    def _read(self, connection: Any) -> HTTPResponse:
        response = HTTPResponse(self._method)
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
        connection = gevent.socket.create_connection((self._url.hostname, self._url.port or (443 if self._tls else 80)))
        connection.setsockopt(gevent.socket.IPPROTO_TCP, gevent.socket.TCP_NODELAY, 1)
        return self._tls.wrap_socket(connection, server_hostname=self._url.hostname) if self._tls else connection


def _was_closed(connection: Any) -> bool:
    """An idle connection has nothing to read but its end."""
    poller = gevent.select.poll()
    poller.register(connection, gevent.select.POLLIN)
    return bool(poller.poll(0))


@cache
def _tls_context(ca_file: str | None) -> Any:
    return gevent.ssl.create_default_context(cafile=ca_file)
