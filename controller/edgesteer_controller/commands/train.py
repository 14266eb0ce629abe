"""`edgesteer train`."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from edgesteer_common.errors import UserError

if TYPE_CHECKING:
    from edgesteer_controller.research.learning.examples import Assessment

_GENERATORS = ("paper", "daily", "bursts", "surges", "batch", "live")


@click.command(context_settings={"show_default": True})
@click.argument("files", nargs=-1, type=Path)
@click.option("--output", "-o", type=Path, required=True, metavar="FILE", help="Where to write the model.")
@click.option(
    "--generator",
    "generators",
    type=click.Choice(_GENERATORS, case_sensitive=False),
    multiple=True,
    help="Train on generated slots too. May be repeated. With no FILES, paper.",
)
@click.option("--sites", default="5", metavar="N,N,...", help="The fleet sizes that generators draw in turn.")
@click.option("--slots", type=click.IntRange(2), metavar="N", default=2000, help="The most slots from each source.")
@click.option("--service", metavar="NAME", help="Use only this service's recorded slots.")
@click.option(
    "--expert", type=click.Choice(["hh", "exact"], case_sensitive=False), default="hh", help="Whose roles to learn."
)
@click.option(
    "--head",
    type=click.Choice(["shared", "per-site"], case_sensitive=False),
    default="shared",
    help="shared serves any fleet; per-site, as in the paper, serves the one that it was trained on.",
)
@click.option("--epochs", type=click.IntRange(1, 100_000), metavar="N", default=20, help="Passes over the slots.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), metavar="N", default=0, help="Equal seeds, equal models.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def train(
    files: tuple[Path, ...],
    output: Path,
    generators: tuple[str, ...],
    sites: str,
    slots: int,
    service: str | None,
    expert: str,
    head: str,
    epochs: int,
    seed: int,
    as_json: bool,
) -> None:
    """Train a model for the il solver, and assess it on the last tenth of each source's slots.

    FILES are scenarios (.toml) or slots that a controller recorded (JSON Lines).
    """
    import numpy as np
    from rich.console import Console
    from rich.progress import Progress

    from edgesteer_controller.research.learning import sources
    from edgesteer_controller.solvers.il.model_file import save_model

    _check_output(output, files)
    sizes, random = _sizes(sites), np.random.default_rng(seed)
    problems = {str(file): sources.from_file(file, slots, service, random, _warn) for file in files}

    from edgesteer_controller.research.learning import (
        course,  # torch takes seconds to load, so bad files are refused first.
    )

    for name in dict.fromkeys(generators or (() if files else ("paper",))):
        problems[f"generator {name}"] = sources.from_generator(name, sizes, slots, random)
    with Progress(console=Console(stderr=True, highlight=False)) as progress:
        model, assessments = course.train(problems, course.Course(expert, head, epochs, seed), progress)
    save_model(model, output)
    if as_json:
        click.echo(msgspec.json.encode({"model": str(output), "expert": expert, "held_out": assessments}))
    else:
        _print(assessments, expert, output)


def _warn(message: str) -> None:
    click.echo(message, err=True)


def _sizes(text: str) -> list[int]:
    from edgesteer_controller.problem.validation import MAX_SITES

    words = re.split(r"[,;\s]+", text.strip())
    if not all(re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= MAX_SITES for word in words):
        raise UserError(f"--sites {text!r}: write whole numbers from 1 to {MAX_SITES}, such as 5 or 4,5,30")
    return [int(word) for word in words]


def _check_output(output: Path, files: tuple[Path, ...]) -> None:
    """Refuse now what would otherwise fail, or destroy a source, after minutes of training."""
    if (output.exists() and not output.is_file()) or not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise UserError(f"--output {output}: cannot write there. Name a file in a folder that exists and is writable.")
    if output.resolve() in {file.resolve() for file in files}:
        raise UserError(f"--output {output}: that is a file to train on. Name another, such as roles.safetensors.")


def _print(assessments: "list[Assessment]", expert: str, output: Path) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    headings = ("Held-out slots", "Accuracy", f"Mean gap to {expert}", "Worst gap")
    table = Table(Column("Source", overflow="fold"), *(Column(text, justify="right") for text in headings), box=None)
    for row in assessments:
        figures = f"{row.slots}", f"{row.accuracy:.1%}", f"{row.mean_gap:.2%}", f"{row.worst_gap:.2%}"
        table.add_row(Text(row.source), *figures)
    Console().print(table)
    click.echo(f"Wrote {output}. Try it: edgesteer solve FILE --solver il --model {output}")
