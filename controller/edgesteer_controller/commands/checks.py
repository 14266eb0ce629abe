"""`edgesteer check` for a controller's settings."""

import http.client
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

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
from edgesteer_common.names import name_id
from edgesteer_common.protocol.messages import Announcement, Message, Report, announcement_topic, report_topic
from edgesteer_common.runtime.host import listen_on
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.token import given_token

_LISTEN_S = 2.5
_MAX_LISTEN_S = 15.0
_OWN_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def run(path: Path) -> Iterator[Finding]:
    settings = load_settings(path, ControllerSettings)
    yield Finding("ok", "settings", f"a controller with the {settings.solver} solver")
    if not all(map(find_spec, ("numba", "fastapi"))):
        yield Finding("FAIL", "install", "the controller's extra is missing: pip install 'edgesteer[controller]'")
    elif settings.options():
        yield _solver(settings)
    yield from check_state_dir(settings.state_dir)
    yield from check_secrets(settings, {"token_file": settings.token_file})
    yield from _token(settings.token_file)
    yield from check_certificate(settings.tls, for_peers=False)
    yield _running(settings.http) if is_held(settings.state_dir / "controller.lock") else _free(settings.http)
    listen_s = min(_LISTEN_S * max(settings.slot, 1), _MAX_LISTEN_S)
    heard = yield from check_broker(settings, [announcement_topic(), report_topic()], listen_s)
    if heard is not None:
        yield from _fleet(settings, heard, listen_s)


def _solver(settings: ControllerSettings) -> Finding:
    from edgesteer_controller.live.planning.planner import compile_all

    try:
        compile_all(settings)
    except UserError as error:
        return Finding("FAIL", "solver", str(error))
    return Finding("ok", "solver", "it works with these options")


def _token(path: Path | None) -> Iterator[Finding]:
    if path and not os.access(path, os.R_OK):
        return  # named among the secrets
    try:
        given_token(path)
    except UserError as error:
        yield Finding("FAIL", "token", str(error))


def _free(address: Address) -> Finding:
    try:
        listen_on(address, "http").close()
    except UserError as error:
        return Finding("FAIL", "controller", str(error))
    return Finding("ok", "controller", f"it is not running, and {address} is free for it")


def _running(address: Address) -> Finding:
    host = _OWN_ADDRESS.get(address.host, address.host)
    try:
        with closing(http.client.HTTPConnection(host, address.port, timeout=5)) as connection:
            connection.request("GET", "/ready")
            is_ready = connection.getresponse().status == http.client.OK
    except (OSError, http.client.HTTPException) as error:
        return Finding("FAIL", "controller", f"it runs, but {address} does not answer: {error}. See its log")
    if is_ready:
        return Finding("ok", "controller", f"it is ready at {address}")
    return Finding("warn", "controller", "it is not ready: it is compiling its solver, or has no broker. See its log")


def _fleet(settings: ControllerSettings, heard: Sequence[Message], listen_s: float) -> Iterator[Finding]:
    announced = {name_id(each.site): each for each in heard if isinstance(each, Announcement)}
    reports = {name_id(each.site): each for each in heard if isinstance(each, Report)}
    if not (sites := sorted({*announced, *reports})):
        yield Finding("warn", "sites", "none is heard. Start an agent, and check the broker's access list")
        return
    for site in sites:
        if site in reports:
            yield from _site(reports[site])
        else:
            state = {"left": "its agent was stopped", "lost": "its agent was cut off"}.get(announced[site].state)
            cause = state or f"it sent no report in {listen_s:g} s"
            yield Finding("warn", f"site {announced[site].site}", f"{cause}. Run `edgesteer check` there")
    services = {name_id(service) for each in announced.values() for service in each.services}
    services |= {name_id(service.name) for each in reports.values() for service in each.services}
    yield from (Finding("warn", key, advice) for key, advice in settings.unknown_names(sites, services))


def _site(report: Report) -> Iterator[Finding]:
    troubles = []
    for service in report.services:
        if service.health in ("down", "failing"):
            troubles.append(f"its service {service.name} is {service.health}")
        if down := [peer for peer, link in service.links.items() if not link.up]:
            troubles.append(f"it cannot send {service.name} to {', '.join(down)}")
        if service.in_force.error:
            troubles.append(f"its plan for {service.name} is not applied: {service.in_force.error!r}")
    for trouble in troubles:
        yield Finding("warn", f"site {report.site}", f"{trouble}. Run `edgesteer check` there")
    if not troubles:
        yield Finding("ok", f"site {report.site}", "it is reporting")
