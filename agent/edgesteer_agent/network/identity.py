"""Verifies the certificates of replicas that are known only by an IP address, which HAProxy cannot match."""

import logging
import ssl
import threading
import time

from edgesteer_agent.network.service_call import Tls, connect
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.settings.certificates import upstream_authorities
from edgesteer_common.config.values import Address, is_ip
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

_AGAIN_S = 5.0
_RETRY_S = 0.5
_FIRST_WAIT_S = 2.0


class IdentityWatch:
    """Such a replica is withheld from the proxy until a handshake has shown that its certificate has its address."""

    def __init__(self, settings: AgentSettings, before: "IdentityWatch | None" = None) -> None:
        self._wanted = {
            replica: Tls(replica.host, upstream_authorities(service, f"services.{name}"))
            for name, service in settings.services.items()
            for replica in service.replicas
            if service.upstream and service.upstream.uses_tls and is_ip(service.tls_name(replica))
        }
        self._verified: set[Address] = set(before._verified) if before else set()
        self._closed = threading.Event()
        self._throttle = Throttle(log)
        tried = {replica: threading.Event() for replica in self._wanted}
        for replica, event in tried.items():
            threading.Thread(target=self._watch, args=(replica, event), name="identity", daemon=True).start()
        deadline = time.monotonic() + _FIRST_WAIT_S
        for event in tried.values():
            event.wait(max(deadline - time.monotonic(), 0))

    def withholds(self, address: Address) -> bool:
        return address in self._wanted and address not in self._verified

    def close(self) -> None:
        self._closed.set()

    def _watch(self, replica: Address, tried: threading.Event) -> None:
        while not self._closed.is_set():
            try:
                connect(replica, self._wanted[replica], "h2", "http/1.1").close()
                self._verified.add(replica)
            except ssl.SSLCertVerificationError as error:
                self._verified.discard(replica)
                cause = error.verify_message.rstrip(".")
                self._throttle.warn(replica, f"{replica} is not used: {cause}. `edgesteer check` says what to mend")
            except ConnectionRefusedError:
                self._verified.discard(replica)  # what listens there next may have another certificate
            except OSError:
                pass  # too busy to answer
            tried.set()
            self._closed.wait(_AGAIN_S if replica in self._verified else _RETRY_S)
