"""Calls each replica of a service directly, and finds the setting that would mend a call that fails."""

import http.client
import socket
import ssl
from contextlib import suppress

from edgesteer_agent.network.service_call import Reply, Tls, ask_grpc_health, get
from edgesteer_agent.settings.agent import ServiceSettings
from edgesteer_agent.settings.certificates import upstream_authorities
from edgesteer_agent.settings.upstream import Upstream
from edgesteer_common.cli.diagnosis import Finding
from edgesteer_common.config.values import Address

CALL_ERRORS = (OSError, http.client.HTTPException)
_WRONG_PROTOCOL = (400, 415, 505)  # as servers answer plain HTTP/1.1 on a port for TLS or for gRPC
_WRONG_HOST = (400, 403, 404, 421)
_GRPC_OK, _GRPC_UNIMPLEMENTED = 0, 12
_OUT_OF_DATE, _OTHER_NAME = (9, 10), (62, 64)  # OpenSSL's X509_V_ERR codes


def call(service: ServiceSettings, address: Address, tls: Tls | None, host: str) -> Reply:
    """The standard health call for gRPC, or else a GET of `health_path` or of /."""
    if service.upstream and service.upstream.is_grpc:
        return ask_grpc_health(address, tls, host)
    return get(address, tls, host, service.health_path or "/")


def cause_of(error: Exception) -> str:
    return str(getattr(error, "verify_message", None) or getattr(error, "strerror", None) or repr(error))[:200].rstrip(
        "."
    )


class ReplicaCheck:
    """After `run`, `reply` has the replica's answer if that was a good one."""

    def __init__(self, name: str, service: ServiceSettings, upstream: Upstream, address: Address) -> None:
        self.reply: Reply | None = None
        self._subject = f"service {name}"
        self._service, self._upstream, self._address = service, upstream, address
        self._host = service.host or "localhost"
        self._tls = None
        if upstream.uses_tls:
            self._tls = Tls(service.tls_name(address), upstream_authorities(service, f"services.{name}"))

    def run(self) -> Finding:
        try:
            reply = call(self._service, self._address, self._tls, self._host)
        except ssl.SSLCertVerificationError as error:
            return self._failure(f"the certificate of {self._address} is refused: {cause_of(error)}. {_tls_fix(error)}")
        except CALL_ERRORS as error:
            return self._other_protocol() or self._unanswered(error)
        is_foreign = reply.grpc_status is None if self._upstream.is_grpc else reply.status in _WRONG_PROTOCOL
        if finding := (self._other_protocol() if is_foreign else None) or self._illness(reply):
            return finding
        self.reply = reply
        return self._doubt(reply) or Finding(
            "ok", self._subject, f"it speaks {self._upstream.scheme} at {self._address}"
        )

    def _failure(self, text: str) -> Finding:
        return Finding("FAIL", self._subject, text)

    def _unanswered(self, error: Exception) -> Finding:
        if isinstance(error, TimeoutError) and not self._service.health_path and self._takes_connections():
            return Finding(
                "warn", self._subject, f"{self._address} is too busy to answer, or hangs. Check again when idle"
            )
        return self._failure(f"no answer at {self._address}: {cause_of(error)}. Start the service, or mend upstream")

    def _takes_connections(self) -> bool:
        with suppress(OSError), socket.create_connection((self._address.host, self._address.port), 1):
            return True
        return False

    def _other_protocol(self) -> Finding | None:
        if not self._takes_connections():
            return None
        for scheme in ("grpcs", "https", "grpc", "http"):
            if scheme != self._upstream.scheme and self._speaks(Upstream(scheme, (self._address,))):
                return self._failure(
                    f"{self._address} speaks {scheme}, not {self._upstream.scheme}. "
                    f'Write upstream = "{scheme}://{self._address}"'
                )
        return None

    def _speaks(self, guess: Upstream) -> bool:
        tls = Tls(self._service.tls_name(self._address)) if guess.uses_tls else None
        with suppress(*CALL_ERRORS):
            if guess.is_grpc:
                return ask_grpc_health(self._address, tls, self._host).grpc_status is not None
            return get(self._address, tls, self._host, "/").status not in _WRONG_PROTOCOL or guess.uses_tls
        return False

    def _illness(self, reply: Reply) -> Finding | None:
        if self._upstream.is_grpc and reply.grpc_status is None:
            return self._failure(f"{self._address} answers {reply}, which is not gRPC. Mend upstream")
        if reply.is_not_serving:
            return self._failure(f"the health service at {self._address} says that it is not serving. See its log")
        if not self._upstream.is_grpc and self._service.health_path and not 200 <= reply.status < 400:
            advice = self._host_fix(reply) or "Mend the service, or health_path"
            return self._failure(f"{self._service.health_path} answers {reply} at {self._address}. {advice}")
        if reply.status in _WRONG_HOST and (fix := self._host_fix(reply)):
            return self._failure(f"{self._address} answers {reply} to the Host '{self._host}'. {fix}")
        return None

    def _doubt(self, reply: Reply) -> Finding | None:
        if reply.grpc_status not in (None, _GRPC_OK, _GRPC_UNIMPLEMENTED) or reply.status in (500, 502, 503, 504):
            fix = "See its log" if self._upstream.is_grpc else "See its log, or name a better path in health_path"
            return Finding("warn", self._subject, f"{self._address} answers {reply}. {fix}")
        if not self._service.host and self._status_for("device-facing.example") in set(_WRONG_HOST) - {reply.status}:
            return Finding(
                "warn",
                self._subject,
                "it checks the Host header, and devices send their own site's name. "
                'Unless it knows every such name, write host = "localhost"',
            )
        return None

    def _host_fix(self, reply: Reply) -> str | None:
        for host in ("localhost", self._address.host, self._address) if reply.status in _WRONG_HOST else ():
            if host != self._host and 200 <= self._status_for(host) < 400:
                return f'Write host = "{host}"'
        return None

    def _status_for(self, host: str) -> int:
        with suppress(*CALL_ERRORS):
            return call(self._service, self._address, self._tls, host).status
        return 0


def _tls_fix(error: ssl.SSLCertVerificationError) -> str:
    if error.verify_code in _OTHER_NAME:
        return "Write a name that it bears in upstream, or beside an IP address in host"
    if error.verify_code in _OUT_OF_DATE:
        return "Renew it, or check this machine's clock"
    return "Name the authority that signed it in upstream_ca"
