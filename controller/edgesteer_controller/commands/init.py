"""`edgesteer init`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click
from msgspec.structs import replace

from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.protocol.messages import MAX_WORKERS
from edgesteer_common.proxies import DEFAULT_PROXY, PROXIES
from edgesteer_controller.provisioning.inventory import Inventory, Location, ServiceEntry, SiteEntry, load_inventory

T = TypeVar("T")

_DEFAULT_SERVICE = ServiceEntry(Name("inspect"), Address("127.0.0.1:7101"))


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("sites", nargs=-1, metavar="[NAME=HOST[:PORT]]...")
@click.option("--controller", metavar="HOST[:PORT]", help="Where sites reach the controller's broker.")
@click.option(
    "--service",
    "services",
    multiple=True,
    metavar="NAME=HOST:PORT",
    help="A service, and where it listens at each site. Repeat for more.  [default: inspect=127.0.0.1:7101]",
)
@click.option(
    "--workers", type=click.IntRange(1, MAX_WORKERS), help="Requests that a service works on at once.  [default: 4]"
)
@click.option("--proxy", type=click.Choice(list(PROXIES), case_sensitive=False), help=f"[default: {DEFAULT_PROXY}]")
@click.option("--renew", is_flag=True, help="Replace the certificates of the sites named, or of every machine.")
@click.option("--scripts", is_flag=True, help="Rewrite each install.sh and systemd unit, as after an upgrade.")
@click.option(
    "--days", type=click.IntRange(1, 3650), default=730, show_default=True, help="How long certificates last."
)
def init(
    folder: Path,
    sites: Sequence[str],
    controller: str | None,
    services: Sequence[str],
    renew: bool,
    scripts: bool,
    days: int,
    **more: Any,
) -> None:
    """Write settings, certificates and systemd units for a fleet: a folder for each machine, under FOLDER.

    \b
    Start:       edgesteer init fleet --controller hub.example north=north.example south=south.example
    Add a site:  edgesteer init fleet west=west.example
    Renew:       edgesteer init fleet --renew [NAME]...
    """
    from edgesteer_controller.provisioning.folder import INVENTORY

    more["services"] = [ServiceEntry(*_pair(text, Address.parse, "inspect=127.0.0.1:7101")) for text in services]
    choices = {key: value for key, value in more.items() if value}
    hub = _parsed(f"--controller {controller!r}", Location.parse, controller) if controller is not None else None
    inventory = load_inventory(folder / INVENTORY) if (folder / INVENTORY).exists() else None
    if inventory and hub and hub != inventory.controller:
        raise UserError(
            f"--controller {hub}: this fleet's is at {inventory.controller}. Leave it out, or name a new folder."
        )
    if renew and choices:
        raise UserError("--renew changes certificates only. Leave out --service, --workers and --proxy.")
    if scripts and (renew or sites or choices):
        raise UserError("--scripts changes scripts and units only. Give it by itself.")
    if scripts:
        _rewrite_scripts(folder, inventory)
    elif renew:
        _renew(folder, inventory, sites, days)
    else:
        _grow(folder, inventory, hub, sites, choices, days)


def _grow(
    folder: Path,
    inventory: Inventory | None,
    hub: Location | None,
    texts: Sequence[str],
    choices: dict[str, Any],
    days: int,
) -> None:
    from edgesteer_controller.provisioning.contents import site_folder
    from edgesteer_controller.provisioning.folder import add_sites, start_fleet

    sites = [SiteEntry(*_pair(text, Location.parse, "north=north.example")) for text in texts]
    if not sites:
        raise UserError("no site is named. Give each as NAME=HOST, such as north=north.example.")
    if inventory:
        add_sites(folder, inventory, replace(inventory, **choices), sites, days)
    elif hub:
        defaults = Inventory(controller=hub, proxy=DEFAULT_PROXY, workers=4, services=[_DEFAULT_SERVICE], sites=sites)
        start_fleet(folder, replace(defaults, **choices), days)
        click.echo(f"{folder / 'authority'}: keep it off the fleet's machines, and back it up")
        click.echo(f"{folder / 'controller'}: for {hub.address(1).host}")
    else:
        raise UserError(f"{folder} holds no fleet yet. To start one, add --controller HOST.")
    for site in sites:
        click.echo(f"{folder / site_folder(site)}: for {site.peer_address(0).host}")
    click.echo("Copy each machine its folder, and run there as root: sh FOLDER/install.sh")


def _renew(folder: Path, inventory: Inventory | None, names: Sequence[str], days: int) -> None:
    from edgesteer_controller.provisioning.folder import renew

    if inventory is None:
        raise UserError(f"--renew: {folder} holds no fleet. Name the folder that `edgesteer init` wrote.")
    for changed in renew(folder, inventory, [_parsed(repr(name), Name.parse, name) for name in names], days):
        click.echo(f"{folder / changed}: renewed for {days} days")
    click.echo("Copy each machine its folder, and run there as root: sh FOLDER/install.sh --certificates")


def _rewrite_scripts(folder: Path, inventory: Inventory | None) -> None:
    from edgesteer_controller.provisioning.folder import rewrite_scripts

    if inventory is None:
        raise UserError(f"--scripts: {folder} holds no fleet. Name the folder that `edgesteer init` wrote.")
    for changed in rewrite_scripts(folder, inventory):
        click.echo(f"{folder / changed}: has new scripts and units")
    click.echo("Copy each machine its folder, and run there as root: sh FOLDER/install.sh")


def _pair(text: str, parse: Callable[[object], T], example: str) -> tuple[Name, T]:
    name, equals, place = text.rpartition("=")
    if not equals:
        raise UserError(f"{text!r}: write a name, = and an address, such as {example}.")
    return _parsed(repr(text), Name.parse, name), _parsed(repr(text), parse, place)


def _parsed(shown: str, parse: Callable[[object], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise UserError(f"{shown}: {error}.") from None
