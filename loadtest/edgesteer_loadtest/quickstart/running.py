"""Run a set-up's broker, controller and agents until Ctrl-C."""

import math
import shlex
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from edgesteer_common.config.settings import naming
from edgesteer_common.runtime.host import listen_on
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.quickstart.files import CONTROLLER_FILE
from edgesteer_loadtest.quickstart.folder import SetUp
from edgesteer_loadtest.quickstart.service import reachable
from edgesteer_loadtest.quickstart.watching import FleetState, fetch_state, is_steering, traffic_lines
from edgesteer_loadtest.rig.ports import is_listening
from edgesteer_loadtest.rig.processes import Children, children, interruptible
from edgesteer_loadtest.rig.steering import EDGESTEER, passing_on_compile_notices, stop_orphaned_proxy
from edgesteer_loadtest.terminal import say

_SECONDS_A_LINE = 5
_READY_WITHIN_S = 600  # long enough for a controller that has to compile for itself


def run_set_up(set_up: SetUp, logs: Path | None) -> None:
    _check_ports(set_up)
    with suppress(KeyboardInterrupt), interruptible(), children(logs) as group:
        _start(group, set_up)
        _introduce(set_up)
        _watch(group, set_up)
    say(f"Stopped. To start it again: edgesteer quickstart {shlex.quote(str(set_up.folder))}")


def _check_ports(set_up: SetUp) -> None:
    """Or else another program's answers there could pass for ours. Agents check their own ports."""
    with naming(set_up.folder / CONTROLLER_FILE):
        listen_on(set_up.controller.http, "http").close()
        if set_up.broker_file:
            listen_on(set_up.controller.broker.address, "broker").close()


def _start(group: Children, set_up: SetUp) -> None:
    say(f"Starting the sites {', '.join(site.name for site in set_up.sites)} and their controller.")
    if set_up.broker_file:
        group.start("broker", [require_program("nats-server"), "-c", set_up.broker_file.absolute()])
        port = set_up.controller.broker.address.port
        group.wait_until(lambda: is_listening(port), f"the broker on port {port}, as in {CONTROLLER_FILE}", 30)
    for site in set_up.sites:
        command = [*EDGESTEER, "agent", "--config", str(site.path.absolute())]
        group.start(f"agent {site.name}", command, after_failure=partial(stop_orphaned_proxy, site.state_dir))
    config = (set_up.folder / CONTROLLER_FILE).absolute()
    controller = group.start("controller", [*EDGESTEER, "controller", "--config", config])
    site_ids = {site.name.id for site in set_up.sites}
    steering = passing_on_compile_notices(controller, lambda: is_steering(_state(set_up), site_ids))
    group.wait_until(steering, "every site to apply a plan", _READY_WITHIN_S)


def _introduce(set_up: SetUp) -> None:
    for site in set_up.sites:
        for service in site.services.values():
            if service.listen:
                behind = f"in front of {service.upstream}" if service.upstream else "which forwards every request"
                click.echo(f"{site.name}: http://{reachable(service.listen)}/, {behind}")
    click.echo(f"Dashboard: http://{reachable(set_up.controller.http)}/")
    say(f"To see steering, run this in another terminal: edgesteer load {shlex.quote(str(set_up.sites[0].path))}")
    say("Ctrl-C stops the sites, and leaves your service running.")


def _watch(group: Children, set_up: SetUp) -> None:
    """Print the traffic while there is some, and each concern that has lasted as long as a line takes."""
    told: set[str] = set()
    while True:
        states = [state for _ in range(_SECONDS_A_LINE) if (state := _state_in_a_second(group, set_up))]
        concerns = [{concern["text"] for concern in state["concerns"]} for state in states]
        lasting = set.intersection(*concerns) if concerns else set()
        for line in (*(f"Note: {text}" for text in sorted(lasting - told)), *traffic_lines(states)):
            say(line)
        told = lasting


def _state_in_a_second(group: Children, set_up: SetUp) -> FleetState | None:
    due = time.monotonic() + 1
    group.wait_until(lambda: time.monotonic() > due, "a second", math.inf)
    return _state(set_up)


def _state(set_up: SetUp) -> FleetState | None:
    return fetch_state(reachable(set_up.controller.http))
