"""Tries all that an agent's settings name, in the order in which a fault would show."""

import http.client
import ssl
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from edgesteer_agent.capacity.container import NoSample
from edgesteer_agent.checks.service import ReplicaCheck, cause_of
from edgesteer_agent.checks.trial import check_through_proxy
from edgesteer_agent.network.probes import peer_connection, probe
from edgesteer_agent.network.service_call import Reply
from edgesteer_agent.proxies.registry import package_for
from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings
from edgesteer_agent.settings.certificates import pem_files
from edgesteer_common.cli.diagnosis import (
    Finding,
    check_broker,
    check_certificate,
    check_secrets,
    check_state_dir,
    is_held,
)
from edgesteer_common.config.settings import load_settings
from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.protocol.messages import Plan, plan_topic
from edgesteer_common.runtime.host import listen_on
from edgesteer_common.runtime.programs import require_proxy

_LISTEN_S = 2.5


def run(path: Path) -> Iterator[Finding]:
    settings = load_settings(path, AgentSettings)
    yield Finding("ok", "settings", f"an agent for the site '{settings.site}'")
    yield from check_state_dir(settings.state_dir)
    yield from check_secrets(settings, {})
    name = yield from check_certificate(settings.tls, for_peers=settings.peer_tls)
    if name is not None and name != settings.site.id and not settings.broker_user:
        yield Finding(
            "FAIL",
            "certificate",
            f"it is not for the site '{settings.site}', so the broker will drop its reports. Use this site's folder",
        )
    is_running = is_held(settings.state_dir / "agent.lock")
    heard = yield from check_broker(settings, [plan_topic(settings.site.id)], _LISTEN_S if is_running else 0)
    plans = [message for message in heard or () if isinstance(message, Plan)]
    if heard is not None:
        yield _plans(plans, is_running)
    if settings.metrics and not is_running:
        yield from _metrics_port(settings.metrics)
    yield from _proxy_and_services(settings)
    if name is not None or not settings.peer_certificate():
        yield from _peers(settings, plans)


def _plans(plans: Sequence[Plan], is_running: bool) -> Finding:
    if plans:
        return Finding("ok", "plans", "a controller is sending them")
    if not is_running:
        return Finding("warn", "plans", "the agent is not running, so there are none. Start it")
    return Finding(
        "warn", "plans", f"none came in {_LISTEN_S} s. Check that the controller runs, and the broker's access list"
    )


def _metrics_port(address: Address) -> Iterator[Finding]:
    try:
        listen_on(address, "metrics").close()
    except UserError as error:
        yield Finding("FAIL", "metrics", str(error))


def _proxy_and_services(settings: AgentSettings) -> Iterator[Finding]:
    try:
        pem_files(replace(settings, tls=None))
    except UserError as error:
        yield Finding("FAIL", "certificate", str(error))
        return
    may_try = yield from _proxy(settings)
    replies = {}
    for name, service in settings.services.items():
        replies[name] = yield from _service(name, service, settings.docker_socket)
    if may_try:
        yield from check_through_proxy(settings, replies)


def _proxy(settings: AgentSettings) -> Generator[Finding, None, bool]:
    """Returns whether the agent runs the proxy itself, and has a program fit for that."""
    try:
        if not settings.existing:
            require_proxy(settings.proxy)
    except UserError as error:
        yield Finding("FAIL", "proxy", str(error))
        return False
    yield from package_for(settings).check(settings)
    return not settings.existing


def _service(
    name: Name, service: ServiceSettings, docker_socket: Path | None
) -> Generator[Finding, None, dict[Address, Reply]]:
    """Returns the answers of the replicas that are well."""
    replies = {}
    if not service.runs_here:
        yield Finding("ok", f"service {name}", "not run here, so every request goes to a peer")
    if upstream := service.upstream:
        for address in upstream.replicas:
            check = ReplicaCheck(name, service, upstream, address)
            yield check.run()
            if check.reply:
                replies[address] = check.reply
    if service.container:
        yield _container(f"service {name}", service.container, docker_socket)
    return replies


def _container(subject: str, container: str, docker_socket: Path | None) -> Finding:
    from edgesteer_agent.capacity.engine import Engine

    try:
        with closing(Engine(container, docker_socket)) as engine:
            cpus = engine.sample().cpus
    except NoSample as error:
        return Finding("FAIL", subject, str(error))
    if not cpus:
        return Finding("FAIL", subject, f"its container is not running. Start it: docker start {container}")
    return Finding("ok", subject, f"its container may use {cpus:g} CPUs")


def _peers(settings: AgentSettings, plans: Sequence[Plan]) -> Iterator[Finding]:
    """Tries those that the settings place, and those of the plans that the settings allow."""
    allowed = {name.id: at for name, at in (settings.peers or {}).items()}
    peers = {(name, address) for name, at in allowed.items() if (address := at.address)}
    for name, address in sorted({(name, Address(peer.address)) for plan in plans for name, peer in plan.peers.items()}):
        if settings.peers is None or (name in allowed and allowed[name].admits(address)):
            peers.add((name, address))
        else:
            yield Finding("warn", f"peer {name}", f"plans offer it at {address}, but [peers] does not allow that")
    if not peers and not settings.existing:
        yield Finding("warn", "peers", "none is known yet. Check again once this site and another are running")
    tls = settings.tls.client_context() if settings.tls and settings.peer_certificate() else None
    with ThreadPoolExecutor(16) as pool:
        yield from pool.map(lambda peer: _peer(f"peer {peer[0]}", peer[1], tls), sorted(peers))


def _peer(subject: str, address: Address, tls: ssl.SSLContext | None) -> Finding:
    try:
        with closing(peer_connection(address, tls)) as connection:
            link = probe(connection)
    except (ssl.SSLError, ConnectionResetError, http.client.HTTPException) as error:
        fix = "Both sites need [tls] from one fleet, or neither"
        return Finding("FAIL", subject, f"{address} broke off: {cause_of(error)}. {fix}")
    except OSError as error:
        fix = "Check its agent, its advertise and any firewall"
        return Finding("FAIL", subject, f"no answer at {address}: {cause_of(error)}. {fix}")
    if not link.up:
        return Finding("warn", subject, f"{address} takes no requests now: it is drained, or its service is down")
    return Finding("ok", subject, f"it answers at {address} in {1000 * (link.rtt_s or 0):.1f} ms")
