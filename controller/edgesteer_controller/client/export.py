"""Writes recorded demand as a scenario and its two traces."""

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from edgesteer_common.errors import UserError
from edgesteer_common.names import MAX_NAME_LENGTH
from edgesteer_common.reporting.tables import read_trace, write_csv
from edgesteer_controller.live.status.shapes import Demand


class Files(NamedTuple):
    scenario: Path
    trace: Path
    capacity_trace: Path


def files_for(scenario: Path, overwrite: bool) -> Files:
    if scenario.suffix.lower() != ".toml":
        raise UserError(f"{scenario}: a scenario is a TOML file. End its name in .toml.")
    files = Files(scenario, scenario.with_suffix(".csv"), scenario.with_name(f"{scenario.stem}-capacity.csv"))
    try:
        taken = None if overwrite else next(filter(Path.exists, files), None)
    except OSError as error:
        raise UserError(f"{scenario}: {error.strerror}. Choose another place.") from None
    if taken:
        raise UserError(f"{taken} is there already. Choose another name, or replace it with --force.")
    return files


def write_scenario(demand: Demand, files: Files) -> None:
    times = [datetime.fromtimestamp(unix_s, UTC).isoformat() for unix_s in demand.unix_s]
    sites = _headings(demand.sites, times[0], files.trace)
    traces: dict[Path, Sequence[Sequence[float]]] = {
        files.trace: demand.requests,
        files.capacity_trace: demand.capacity_rps,
    }
    for path, rows in traces.items():
        write_csv(path, ["time", *sites], ([time, *row] for time, row in zip(times, rows, strict=True)))
    templates = Environment(loader=PackageLoader(__package__), undefined=StrictUndefined, trim_blocks=True)
    templates.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False)
    text = templates.get_template("scenario.toml.j2").render(demand=demand, sites=sites, times=times, files=files)
    try:
        files.scenario.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UserError(f"{files.scenario}: cannot write the file: {error.strerror}. Choose another place.") from None


def _headings(sites: list[str], time: str, trial: Path) -> list[str]:
    """The names, if a trace can hold them. It takes such headings as `Total` for no site, so then all are numbered."""
    write_csv(trial, ["time", *sites], [[time, *[0] * len(sites)]])
    with suppress(UserError):
        if list(read_trace(trial).columns) == sites:
            return sites
    return [f"site {number} {name}"[:MAX_NAME_LENGTH].strip() for number, name in enumerate(sites, 1)]
