"""`edgesteer check`. The agent and the controller each register their checks under `edgesteer.checks`."""

import logging
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import click

_AGENT_KEYS = {"site", "proxy", "peers", "existing", "listen", "upstream"}
_COLOURS = {"ok": "green", "warn": "yellow", "FAIL": "red"}


@click.command()
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option("--config", type=click.Path(path_type=Path), help="The same as FILE.")
def check(file: Path | None, config: Path | None) -> None:
    """Validate an agent's or a controller's settings, try everything that they name, and say what to mend.

    It changes nothing, and may run beside the daemon. Run it as the daemon's user. It exits with 1 if a check fails.
    """
    from edgesteer_common.config.settings import read_toml

    if (path := file or config) is None or (file and config):
        raise click.UsageError("Name one settings file.")
    (entry,) = entry_points(group="edgesteer.checks", name=role_of(read_toml(path)))
    logging.basicConfig(level=logging.CRITICAL)  # the findings say it all
    failures = 0
    for finding in entry.load()(path):
        click.echo(
            f"{click.style(f'{finding.grade:<5}', fg=_COLOURS[finding.grade])} {finding.subject}: {finding.text}"
        )
        failures += finding.grade == "FAIL"
    if failures:
        raise click.ClickException(f"{path}: {failures} of the checks failed.")


def role_of(settings: dict[str, Any]) -> str:
    services = [each for key, table in settings.items() if key.lower() == "services" for each in _tables(table)]
    keys = {key.strip().lower() for table in (settings, *services) for key in table}
    return "agent" if keys & _AGENT_KEYS else "controller"


def _tables(table: object) -> list[dict[str, Any]]:
    return [each for each in table.values() if isinstance(each, dict)] if isinstance(table, dict) else []
