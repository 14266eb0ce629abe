"""Asks a failing local service, once a second, whether it still fails, so that no device's request has to."""

import http.client
import threading
import time
from contextlib import closing

from edgesteer_common.config.values import Address

_EVERY_S = 1.0
_TIMEOUT_S = 2.0
_FAILURES = (500, 502, 503, 504)  # not 501, which only says that it takes no GET


class RecoveryProbe:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._failed = self._busy = False
        self._due_at = 0.0

    def has_failed(self) -> bool:
        """Whether a probe has failed since the last call. Starts the next one when it is due, and never waits."""
        failed, self._failed = self._failed, False
        if not self._busy and time.monotonic() >= self._due_at:
            self._busy, self._due_at = True, time.monotonic() + _EVERY_S
            threading.Thread(target=self._ask, name="inquiry", daemon=True).start()
        return failed

    def _ask(self) -> None:
        try:
            with closing(http.client.HTTPConnection(self._address.host, self._address.port, _TIMEOUT_S)) as connection:
                connection.request("GET", "/", headers={"host": "localhost"})
                self._failed = connection.getresponse().status in _FAILURES
        except (OSError, http.client.HTTPException):
            pass  # the proxy's checks judge a service that does not answer
        finally:
            self._busy = False
