"""One call to a service, or to a proxy in front of it, in any protocol that `upstream` can name."""

import http.client
import socket
import ssl
from contextlib import closing
from typing import NamedTuple

from edgesteer_agent.settings.agent import GRPC_HEALTH_PATH
from edgesteer_common.config.values import Address

_TIMEOUT_S = 3.0
_EMPTY_MESSAGE = bytes(5)
_SERVING = b"\x08\x01"  # a HealthCheckResponse whose field 1, the status, is 1


class Tls(NamedTuple):
    """With no `authorities`, as PEM text, any certificate will do."""

    name: str
    authorities: str | None = None


class Reply(NamedTuple):
    status: int
    grpc_status: int | None = None
    message: bytes = b""

    @property
    def is_not_serving(self) -> bool:
        """Whether this is the standard health service's word that the service is not well."""
        return len(self.message) == len(_SERVING) and self.message[0] == _SERVING[0] and self.message != _SERVING

    def __str__(self) -> str:
        return str(self.status) if self.grpc_status is None else f"grpc-status {self.grpc_status}"


def connect(address: Address, tls: Tls | None, *protocols: str) -> socket.socket:
    connection = socket.create_connection((address.host, address.port), _TIMEOUT_S)
    if tls is None:
        return connection
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(protocols)
    if tls.authorities:
        context.load_verify_locations(cadata=tls.authorities)
    else:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context.wrap_socket(connection, server_hostname=tls.name)


def get(address: Address, tls: Tls | None, host: str, path: str) -> Reply:
    """By HTTP/1.1. Raises `OSError` or `HTTPException`."""
    with closing(http.client.HTTPConnection(address.host, address.port)) as connection:
        connection.sock = connect(address, tls, "http/1.1")
        connection.request("GET", path, headers={"Host": host, "Connection": "close"})
        return Reply(connection.getresponse().status)


def ask_grpc_health(address: Address, tls: Tls | None, host: str) -> Reply:
    """Raises `OSError` or `HTTPException`."""
    from h2 import connection, events, exceptions  # a running agent never needs it

    client, fields, body = connection.H2Connection(), dict[bytes, bytes](), b""
    target = {":method": "POST", ":scheme": "https" if tls else "http", ":authority": host, ":path": GRPC_HEALTH_PATH}
    client.initiate_connection()
    client.send_headers(1, [*target.items(), ("content-type", "application/grpc"), ("te", "trailers")])
    client.send_data(1, _EMPTY_MESSAGE, end_stream=True)
    with connect(address, tls, "h2") as link:
        try:
            while data := _exchange(link, client.data_to_send()):
                for event in client.receive_data(data):
                    if isinstance(event, events.ResponseReceived | events.TrailersReceived):
                        fields.update(event.headers)
                    elif isinstance(event, events.DataReceived):
                        body += event.data
                    elif isinstance(event, events.StreamEnded | events.StreamReset):
                        code = fields.get(b"grpc-status")
                        return Reply(int(fields[b":status"]), int(code) if code else None, body[len(_EMPTY_MESSAGE) :])
        except (exceptions.H2Error, KeyError, ValueError):
            pass
    raise http.client.HTTPException("no answer in HTTP/2")


def _exchange(link: socket.socket, data: bytes) -> bytes:
    link.sendall(data)
    return link.recv(65536)
