"""Options that several commands share."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from edgesteer_common.config.values import Duration
from edgesteer_common.errors import UserError
from edgesteer_common.proxies import PROXIES
from edgesteer_common.runtime.programs import installed_proxy
from edgesteer_common.solvers import DEFAULT_SOLVER, SOLVERS

_MAX_TIME_S = 86400

Command = TypeVar("Command", bound=Callable[..., None])

proxy_option = click.option(
    "--proxy",
    type=click.Choice(list(PROXIES), case_sensitive=False),
    default=installed_proxy,
    help="The proxy that agents run.  [default: the first that is installed]",
)
solver_option = click.option(
    "--solver",
    type=click.Choice(SOLVERS, case_sensitive=False),
    default=DEFAULT_SOLVER,
    show_default=True,
    envvar="SOLVER",
    show_envvar=True,
    help="The controller's solver.",
)
logs_option = click.option(
    "--logs", type=click.Path(file_okay=False, path_type=Path), metavar="FOLDER", help="Keep every process's log here."
)
seed_option = click.option("--seed", type=int, default=1, show_default=True, help="The first repeat's seed.")
protocol_option = click.option(
    "--protocol",
    type=click.Choice(["http", "grpc"], case_sensitive=False),
    default="http",
    show_default=True,
    help="What the load and the services speak.",
)
out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default=lambda: Path("edgesteer-results", time.strftime("%Y%m%d-%H%M%S")),
    metavar="FOLDER",
    help="For the report and CSVs.  [default: edgesteer-results/DATE-TIME]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")


def repeats_option(default: int) -> Callable[[Command], Command]:
    help = "Runs of each policy, each on the next seed."
    return click.option("--repeats", type=click.IntRange(1, 100), default=default, show_default=True, help=help)


def links_option(default: str) -> Callable[[Command], Command]:
    help = "What limits bandwidth: the relays, or Linux's tc in a network namespace of its own."
    kinds = click.Choice(["relay", "kernel"], case_sensitive=False)
    return click.option("--links", type=kinds, default=default, show_default=True, help=help)


def time_option(name: str, default: str, least_s: float, help: str) -> Callable[[Command], Command]:
    """An option that takes a length of time, and gives seconds."""

    def seconds(value: str) -> float:
        try:
            if not least_s <= (duration := Duration.parse(value)) <= _MAX_TIME_S:
                raise ValueError(f"write a time from {least_s:g}s to 1day")
        except ValueError as error:
            raise ValueError(f"{value!r}: {error}") from None
        return float(duration)

    return click.option(name, type=seconds, metavar="TIME", default=default, show_default=True, help=help)


def make_folder(option: str, folder: Path | None) -> None:
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{option} {folder}: cannot make the folder: {error.strerror}. Choose another.") from None
