"""The user's service: where it is, and whether it answers."""

import http.client
import re
import time
from contextlib import closing

from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError

_ANSWER_WITHIN_S = 20.0
_LISTEN_WITHIN_S = 5.0  # it may have been started a moment ago
_THIS_MACHINE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def service_address(text: str) -> Address:
    """From a port, `host:port`, or a URL as servers print it when they start."""
    scheme, _, rest = text.strip().rpartition("://")
    place, _, path = rest.partition("/")
    if scheme.lower() not in ("", "http"):
        raise ValueError(f"{text!r}: only plain HTTP will do here. Give the port on which the service speaks that")
    if path:
        raise ValueError(f"{text!r}: leave out the path, since every path is passed on: {place}")
    if re.fullmatch(r":?\d+", place):
        place = f"127.0.0.1:{place.removeprefix(':')}"
    elif scheme and not re.search(r":\d*$", place):
        place += ":80"
    try:
        return reachable(Address.parse(place))
    except ValueError:
        raise ValueError(f"{text!r}: write a port or host:port, such as 8001 or 127.0.0.1:8001") from None


def reachable(address: Address) -> Address:
    """Where to call what listens at `address`."""
    return Address.of(_THIS_MACHINE.get(address.host, address.host), address.port)


def answering(address: Address) -> Address:
    """Ask for `HEAD /`, and take any status. `localhost` comes back as the one of its addresses that answered."""
    with closing(http.client.HTTPConnection(address.host, address.port, timeout=_ANSWER_WITHIN_S)) as connection:
        _connect(connection, address)
        host = connection.sock.getpeername()[0] if address.host == "localhost" else address.host
        try:
            connection.request("HEAD", "/")
            connection.getresponse()
        except TimeoutError:
            raise UserError(
                f"--service {address}: it gave no answer to HEAD / in {_ANSWER_WITHIN_S:g} s. "
                "Wait until the service has started, and try again."
            ) from None
        except (OSError, http.client.HTTPException):
            raise UserError(
                f"--service {address}: what listens there does not speak plain HTTP/1.1. Check the port."
            ) from None
    return Address.of(host, address.port)


def _connect(connection: http.client.HTTPConnection, address: Address) -> None:
    deadline = time.monotonic() + _LISTEN_WITHIN_S
    while True:
        try:
            return connection.connect()
        except OSError as error:
            if not isinstance(error, ConnectionRefusedError) or time.monotonic() > deadline:
                raise UserError(
                    f"--service {address}: cannot connect: {error.strerror or error}. "
                    "Start your service first, and give the address that it listens on."
                ) from None
        time.sleep(0.1)
