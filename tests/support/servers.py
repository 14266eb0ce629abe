"""Small real servers on loopback. Each is a context manager that gives its address."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
from grpc_health.v1 import health, health_pb2_grpc

from tests.support.basics import free_port


@contextmanager
def http_server(status_of=lambda request: 200, tls=None):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status_of(self))
            self.send_header("content-length", "0")
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", free_port()), Handler) as server:
        server.handle_error = lambda *_: None
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@contextmanager
def grpc_health_server(status="SERVING", tls=None):
    """With no `status` it lacks the health service. `tls` has the paths of a certificate and its key."""
    server, address = grpc.server(ThreadPoolExecutor(2)), f"127.0.0.1:{free_port()}"
    if status:
        servicer = health.HealthServicer()
        servicer.set("", status)
        health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    if tls:
        server.add_secure_port(address, grpc.ssl_server_credentials([(tls[1].read_bytes(), tls[0].read_bytes())]))
    else:
        server.add_insecure_port(address)
    server.start()
    yield address
    server.stop(0).wait()
