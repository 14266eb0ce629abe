"""Name look-ups in the background, so that a slow or missing name never holds the agent up."""

import logging
import socket
import threading
import time
from collections.abc import Mapping

from edgesteer_common.config.values import Address, is_ip

log = logging.getLogger(__name__)

_REFRESH_S = 2.0
_FORGET_S = 300.0


class Resolver:
    """A name that stops resolving keeps its last address: the proxy's checks tell whether that still works."""

    def __init__(self, known: Mapping[str, str]) -> None:
        self._found: dict[str, str | None] = {host: ip for host, ip in known.items() if is_ip(ip)}
        self._looked_up_at = dict.fromkeys(self._found, time.monotonic() - _REFRESH_S)
        self._busy: dict[str, threading.Thread] = {}

    def resolve(self, address: Address) -> Address | None:
        """The address with an IP address for its host, or None while there is none."""
        host = address.host
        if is_ip(host):
            return address
        now = time.monotonic()
        if host not in self._busy and now - self._looked_up_at.get(host, -_REFRESH_S) >= _REFRESH_S:
            self._forget_unused(now)
            self._looked_up_at[host] = now
            self._busy[host] = thread = threading.Thread(target=self._look_up, args=(host,), daemon=True)
            thread.start()
        found = self._found.get(host)
        return Address.of(found, address.port) if found else None

    def known(self) -> dict[str, str]:
        return {host: ip for host, ip in self._found.copy().items() if ip}

    def wait(self, timeout_s: float) -> None:
        """Give the look-ups under way a moment to finish."""
        deadline = time.monotonic() + timeout_s
        for thread in list(self._busy.values()):
            thread.join(max(deadline - time.monotonic(), 0))

    def _look_up(self, host: str) -> None:
        try:
            answers = sorted(socket.getaddrinfo(host, None, type=socket.SOCK_STREAM))  # IPv4 first
            ips = [str(answer[4][0]).partition("%")[0] for answer in answers]
            if self._found.get(host) not in ips:
                self._found[host] = ips[0]
                log.info("%s is at %s", host, ips[0])
        except (OSError, UnicodeError) as error:
            if host not in self._found:
                self._found[host] = None
                log.warning("%s does not resolve (%s). Check the name; trying again meanwhile", host, error)
        finally:
            del self._busy[host]

    def _forget_unused(self, now: float) -> None:
        for host in [host for host, at in self._looked_up_at.items() if now - at > _FORGET_S]:
            del self._looked_up_at[host]
            self._found.pop(host, None)
