"""The operator's commands: `status`, `drain`, `undrain`, `budget`, `pause`, `resume` and `export`."""

import functools
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import msgspec

from edgesteer_common.config.settings import suggestion
from edgesteer_common.config.values import Duration
from edgesteer_common.errors import UserError
from edgesteer_common.names import name_id
from edgesteer_controller.client.client import DEFAULT_URL, ApiClient
from edgesteer_controller.client.waiting import services_with_sessions, wait_until_idle
from edgesteer_controller.live.status.shapes import Change
from edgesteer_controller.live.status.words import duration, listed
from edgesteer_controller.live.token import VARIABLE
from edgesteer_controller.live.view import ServiceView

_FILE = click.Path(path_type=Path)


def _calls_controller(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that every command here has, and passes `client` and `as_json`."""

    @click.option("--config", type=_FILE, help="The controller's settings, which give its address and its token.")
    @click.option("--url", metavar="URL", help=f"The controller's address.  [default: {DEFAULT_URL}]")
    @click.option("--token-file", type=_FILE, help=f"The token, which changes need. {VARIABLE} may hold it instead.")
    @click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
    @functools.wraps(command)
    def run(config: Path | None, url: str | None, token_file: Path | None, **arguments: Any) -> None:
        command(ApiClient(config, url, token_file), **arguments)

    return run


def _seconds(_: click.Context, option: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else float(Duration.parse(text))
    except ValueError as error:
        raise UserError(f"{option.opts[0]} {text!r}: {error}") from None


@click.command()
@_calls_controller
def status(client: ApiClient, as_json: bool) -> None:
    """Show whether the fleet is well, what steering gains and what it costs.

    With --json, print the whole state, as /api/state gives it.
    """
    state = client.state()
    if as_json:
        _print_json(state)
        return
    from edgesteer_controller.client.summary import print_status

    print_status(state)


@click.command()
@click.argument("site")
@click.option("--force", is_flag=True, help="Drain even if the other sites cannot serve its requests.")
@click.option("--wait/--no-wait", default=True, help="Wait until nothing is in flight there.  [default: wait]")
@click.option("--timeout", metavar="TIME", default="5min", show_default=True, callback=_seconds, help="Longest wait.")
@click.option(
    "--session-gap",
    metavar="TIME",
    default="10s",
    show_default=True,
    callback=_seconds,
    help="With sticky sessions: how long they must all be silent to count as ended.",
)
@_calls_controller
def drain(
    client: ApiClient, site: str, force: bool, wait: bool, timeout: float, session_gap: float, as_json: bool
) -> None:
    """Send SITE's requests to other sites, for maintenance.

    This covers every service at the site, and lasts until `edgesteer undrain`. Once the command has succeeded, the
    site's services can be stopped. Leave its agent running: devices still call its proxy.
    """
    change = client.change("drain", site=site, force=force)
    if sticky := services_with_sessions(client.state(), site):
        lost = f"any that calls less often than every {duration(session_gap)}" if wait else "those that are left"
        change.warnings.append(
            f"sessions of {', '.join(sticky)} go on at {site}. Stopping its services will cut {lost}"
        )
    _warn(change.warnings)
    obstacle, quiet_s = None, session_gap if sticky else 0
    if wait:
        obstacle = wait_until_idle(
            client, site, change.seq, timeout, quiet_s, lambda why: click.echo(f"Waiting: {why}", err=True)
        )
    if as_json:
        _print_json(asdict(change) | {"idle": wait and not obstacle})
    elif not obstacle:
        click.echo(f"{site} is drained and idle: its services can be stopped" if wait else change.message)
    if obstacle:
        raise UserError(
            f"{site} is not idle after {duration(timeout)}: {obstacle}. The drain stands. "
            "Run this again to wait longer, or undrain the site."
        )


@click.command()
@click.argument("site")
@_calls_controller
def undrain(client: ApiClient, site: str, as_json: bool) -> None:
    """Let SITE serve again after maintenance.

    Start its services first. It takes other sites' requests bit by bit.
    """
    _report(client.change("undrain", site=site), as_json)


@click.command()
@click.argument("service", required=False)
@_calls_controller
def pause(client: ApiClient, service: str | None, as_json: bool) -> None:
    """Stop steering SERVICE, or every service.

    Each site then serves its own requests. A site that is drained, or whose service is down, still forwards.
    """
    _report(client.change("pause", service=service), as_json)


@click.command()
@click.argument("service", required=False)
@_calls_controller
def resume(client: ApiClient, service: str | None, as_json: bool) -> None:
    """Steer SERVICE, or every service, again after a pause."""
    _report(client.change("resume", service=service), as_json)


@click.command()
@click.argument("service", required=False)
@click.argument("rate", required=False)
@click.option("--period", metavar="TIME", help="The span over which it must hold, such as 30s or 1day.")
@click.option("--reset", is_flag=True, help="Go back to the budget in the controller's settings.")
@_calls_controller
def budget(
    client: ApiClient, service: str | None, rate: str | None, period: str | None, reset: bool, as_json: bool
) -> None:
    """Show budgets, or give SERVICE a budget of RATE.

    RATE is such as 25/s, 900/h, 5000/day or 1e6/month; `none` lifts the budget. It lasts until --reset, or until the
    budget in the settings is edited. What the period has spent still counts.
    """
    if reset and (rate or period):
        raise UserError("--reset takes the budget and its period from the settings. Give no RATE or --period with it.")
    if reset or rate is not None or period is not None:
        name = service or _one_service(client, service).name
        _report(client.change("budget", service=name, budget=rate, period=period, reset=reset), as_json)
        return
    views = [_one_service(client, service)] if service else client.state().services
    if as_json:
        _print_json({view.name: view.budget for view in views})
        return
    from edgesteer_controller.client.summary import spend

    click.echo("\n".join(f"{view.name} spends {spend(view)}" for view in views) or "no site has reported yet")


@click.command()
@click.argument("scenario", type=_FILE)
@click.option("--service", metavar="NAME", help="Needed if there are several.")
@click.option("--last", metavar="TIME", callback=_seconds, help="Such as 30min or 7days.  [default: all that is kept]")
@click.option("--force", is_flag=True, help="Replace files that are there.")
@_calls_controller
def export(
    client: ApiClient, scenario: Path, service: str | None, last: float | None, force: bool, as_json: bool
) -> None:
    """Write recorded demand as SCENARIO, for `edgesteer simulate`.

    SCENARIO is a .toml file; two CSV traces are written beside it. Up to an hour comes in slots of a second, up to two
    days in slots of a minute, and up to 35 days in slots of ten minutes.
    """
    from edgesteer_controller.client.export import files_for, write_scenario

    if last == 0:
        raise UserError("--last 0: give a time above 0, such as 30min.")
    files = files_for(scenario, force)
    demand = client.demand(_one_service(client, service).name, last)
    write_scenario(demand, files)
    if demand.unservable_requests:
        _warn([f"{demand.unservable_requests} requests came when no site could serve them, and are left out"])
    slots, sites = len(demand.unix_s), len(demand.sites)
    if as_json:
        paths = {key: str(path) for key, path in files._asdict().items()}
        _print_json(paths | {"service": demand.service, "sites": sites, "slots": slots, "slot_s": demand.slot_s})
    else:
        click.echo(f"wrote {listed(list(map(str, files)))}: {sites} sites, {slots} slots of {duration(demand.slot_s)}")


def _one_service(client: ApiClient, name: str | None) -> ServiceView:
    """The one that is named, or the only one."""
    views = client.state().services
    names = [view.name for view in views]
    matches = [view for view in views if name is None or view.id == name_id(name)]
    if len(matches) == 1:
        return matches[0]
    if not views:
        raise UserError("no site has reported yet. Check that the agents and the controller share a broker.")
    if name is None:
        raise UserError(f"there are several services. Name one of: {', '.join(names)}")
    raise UserError(f"there is no service {name!r}: {suggestion(name, names)}")


def _report(change: Change, as_json: bool) -> None:
    _warn(change.warnings)
    if as_json:
        _print_json(change)
    else:
        click.echo(change.message + ("" if change.changed else " (no change)"))


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}.", err=True)


def _print_json(result: object) -> None:
    click.echo(msgspec.json.format(msgspec.json.encode(result)))
