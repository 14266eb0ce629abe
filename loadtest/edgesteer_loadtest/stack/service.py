"""The service in each factory of the stack: `service.py SITE MILLISECONDS HOST`. It needs only Python.

Each request hashes until it has used that much CPU time, so the container's CPU limit sets the capacity, and the
stack's load means the same on any processor.
"""

import hashlib
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PORT = 7101
_MAX_BODY_BYTES = 2**24
_BLOCK = bytes(2**16)  # large enough for hashlib to let other threads run


def inspect(body: bytes, work_s: float) -> str:
    digest = hashlib.sha256(body)
    done_at = time.thread_time() + work_s
    while time.thread_time() < done_at:
        digest.update(_BLOCK)
    return digest.hexdigest()


class Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, address: tuple[str, int], site: str, work_s: float) -> None:
        super().__init__(address, _Handler)
        self.site = site
        self.work_s = work_s
        self.workers = ThreadPoolExecutor(os.cpu_count())


class _Handler(BaseHTTPRequestHandler):
    server: Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):  # a health check hangs up at once
            super().handle()

    def do_GET(self) -> None:
        length = self.headers.get("content-length", "0")
        if not length.isdecimal() or int(length) > _MAX_BODY_BYTES or "transfer-encoding" in self.headers:
            self.send_error(400, f"Send a content-length of at most {_MAX_BODY_BYTES}")
            return
        digest = self.server.workers.submit(inspect, self.rfile.read(int(length)), self.server.work_s).result()
        answer = f"inspected at {self.server.site}: {digest}\n".encode()
        self.send_response_only(200)
        self.send_header("x-served-at", self.server.site)
        self.send_header("content-length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def do_POST(self) -> None:
        self.do_GET()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    Server((sys.argv[3], PORT), sys.argv[1], float(sys.argv[2]) / 1000).serve_forever()
