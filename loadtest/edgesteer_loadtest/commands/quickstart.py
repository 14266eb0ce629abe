"""`edgesteer quickstart`."""

from pathlib import Path

import click
from click.core import ParameterSource

from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_common.protocol.messages import MAX_WORKERS
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.commands.options import logs_option, make_folder, proxy_option, solver_option
from edgesteer_loadtest.quickstart.files import FIRST_PORT, PORTS, SITES, Choices, write_folder
from edgesteer_loadtest.quickstart.service import answering, service_address


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--service",
    "services",
    type=service_address,
    multiple=True,
    metavar="[HOST:]PORT",
    help="Where your HTTP service listens. Give it twice, for a copy at each site.",
)
@click.option(
    "--workers", type=click.IntRange(1, MAX_WORKERS), help="A first guess at how many requests a copy works on at once."
)
@click.option(
    "--port",
    type=click.IntRange(1, 65536 - PORTS),
    default=FIRST_PORT,
    show_default=True,
    help=f"The dashboard's port on 127.0.0.1. The sites and the broker take the next {PORTS - 1}.",
)
@proxy_option
@solver_option
@logs_option
def quickstart(
    folder: Path,
    services: tuple[Address, ...],
    workers: int | None,
    port: int,
    proxy: str,
    solver: str,
    logs: Path | None,
) -> None:
    """Run two sites on this machine, in front of your own HTTP service.

    With --service, it first writes their settings into FOLDER, as files that are yours to keep and edit. Without, it
    runs what FOLDER holds. It needs no root, and runs until Ctrl-C.
    """
    from edgesteer_loadtest.quickstart.folder import read_folder
    from edgesteer_loadtest.quickstart.running import run_set_up

    if services:
        _write(folder, Choices(list(services), workers, proxy, solver, port))
    set_up = read_folder(folder)
    if not services:
        _refuse_choices(folder)
    make_folder("--logs", logs)
    run_set_up(set_up, logs)


def _write(folder: Path, choices: Choices) -> None:
    if len(choices.services) > len(SITES):
        raise UserError(f"--service: give it once or twice. For more sites, copy a site's file in {folder} afterwards.")
    require_program(choices.proxy)
    require_program("nats-server")
    services = [answering(address) for address in choices.services]
    if write_folder(folder, choices._replace(services=services)):
        click.echo(f"Wrote the settings into {folder}.", err=True)
    if len(set(services)) == 1:
        click.echo(
            "Both sites share one copy of the service, so forwarding cannot make it quicker. "
            "To see a gain, start a second copy, and give --service twice.",
            err=True,
        )


def _refuse_choices(folder: Path) -> None:
    for option in ("workers", "port", "proxy", "solver"):
        if click.get_current_context().get_parameter_source(option) is ParameterSource.COMMANDLINE:
            raise UserError(f"--{option} is for writing a new folder, with --service. Edit the files in {folder}.")
