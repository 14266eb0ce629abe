"""Starts a second proxy from the settings, on loopback ports of its own, and calls each service through it.

So the check is of the file as it is now, whether or not an agent runs, and its calls are never forwarded or counted.
"""

import socket
import ssl
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from msgspec.structs import replace

from edgesteer_agent.checks.service import CALL_ERRORS, call, cause_of
from edgesteer_agent.network.resolver import Resolver
from edgesteer_agent.network.service_call import Reply, Tls
from edgesteer_agent.proxies.driver import Driver, ProxyError
from edgesteer_agent.proxies.registry import make_driver
from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import Routing
from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings
from edgesteer_agent.settings.certificates import authorities
from edgesteer_common.cli.diagnosis import RENEW_DAYS, Finding
from edgesteer_common.config.values import Address, Duration
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.proxies import PROXIES

_WAIT_S = 3.0


def check_through_proxy(settings: AgentSettings, replies: Mapping[Name, Mapping[Address, Reply]]) -> Iterator[Finding]:
    """`replies` has what each service's good replicas answered directly."""
    title = PROXIES[settings.proxy].title
    try:
        scratch = tempfile.TemporaryDirectory(prefix="edgesteer-check-")
    except OSError:
        yield Finding("warn", "proxy", f"no call was tried through {title}. Set TMPDIR to a folder that can be written")
        return
    with scratch as folder:
        trial = replace(settings, state_dir=Path(folder), tls=None, services=_on_spare_ports(settings.services))
        routings = {name.id: _routing(service, replies[name]) for name, service in trial.services.items()}
        try:
            driver = make_driver(trial)
            driver.actuator.start(routings)
        except UserError as error:
            yield Finding("FAIL", "proxy", str(error).partition(" (more in")[0])
            return
        try:
            for name, service in trial.services.items():
                if service.listen and service.listen_cert:
                    yield _listen_cert(f"service {name}", service.listen, service.listen_cert)
                if replies[name]:
                    _await_health(driver, name.id)
                    yield _through(f"service {name}", title, service, replies[name])
        finally:
            driver.actuator.stop()


def _on_spare_ports(services: Mapping[Name, ServiceSettings]) -> dict[Name, ServiceSettings]:
    with ExitStack() as held:
        ports = [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in services]
    return {
        name: replace(
            service, listen=Address.of("127.0.0.1", port), peer_listen=None, advertise=None, timeout=Duration(_WAIT_S)
        )
        for (name, service), port in zip(services.items(), ports, strict=True)
    }


def _routing(service: ServiceSettings, good: Mapping[Address, Reply]) -> Routing:
    resolver = Resolver({})
    for replica in good:
        resolver.resolve(replica)
    resolver.wait(_WAIT_S)
    replicas = tuple(resolver.resolve(replica) if replica in good else None for replica in service.replicas)
    return Routing(replicas, limit=100)


def _await_health(driver: Driver, service: str) -> None:
    deadline = time.monotonic() + _WAIT_S
    with suppress(ProxyError):
        while not driver.telemetry.read()[service].up.get(LOCAL) and time.monotonic() < deadline:
            time.sleep(0.05)


def _through(subject: str, title: str, service: ServiceSettings, direct: Mapping[Address, Reply]) -> Finding:
    assert service.listen
    fix = "Check upstream, upstream_ca, host and health_path, or try another proxy"
    try:
        reply = call(service, service.listen, Tls("localhost") if service.listen_cert else None, "localhost")
    except CALL_ERRORS as error:
        return Finding("FAIL", subject, f"it answers directly, but not through {title}: {cause_of(error)}. {fix}")
    if str(reply) not in (expected := [str(each) for each in direct.values()]):
        return Finding("FAIL", subject, f"it answers {expected[0]} directly, but {reply} through {title}. {fix}")
    return Finding("ok", subject, f"it gives the same answer through {title}")


def _listen_cert(subject: str, address: Address, cert: Path) -> Finding:
    """Trusts the certificate itself: only the devices know its authority, and the name that they call."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        context.load_verify_locations(cadata=authorities("listen_cert", cert))
        with context.wrap_socket(socket.create_connection((address.host, address.port), _WAIT_S)) as connection:
            ends_at = ssl.cert_time_to_seconds(str((connection.getpeercert() or {})["notAfter"]))
    except OSError as error:
        return Finding("FAIL", subject, f"devices cannot use TLS: {cause_of(error)}. Renew listen_cert")
    if (days := (ends_at - time.time()) / 86400) < RENEW_DAYS:
        return Finding("warn", subject, f"listen_cert expires in {days:.0f} days. Renew it, and reload the agent")
    return Finding("ok", subject, f"listen_cert is good for {days:.0f} days more")
