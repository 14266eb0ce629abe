"""Tables on standard output, and progress on standard error."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
import rich.box
import rich.table
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from edgesteer_common.reporting.report_page import Table

_PIPED_WIDTH = 200
_ROOMY_WIDTH = 110


def say(text: str) -> None:
    click.echo(text, err=True)


def print_table(table: Table) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    shown = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, padding=(0, int(console.width >= _ROOMY_WIDTH), 0, 0)
    )
    for heading, cells in zip(table.header, zip(*table.rows, strict=True), strict=True):
        # Where the terminal is narrow, units go under their headings and text folds, so that figures stay whole.
        title = Text(re.sub(" (?=ms$)|(?=/s$)", "\n", heading) if console.width < _ROOMY_WIDTH else heading)
        if any(re.search(r"[^\W\d]|,", str(cell)) for cell in cells):
            shown.add_column(title, overflow="fold")
        else:
            shown.add_column(title, justify="right", no_wrap=True)
    for row in table.rows:
        shown.add_row(*(Text(str(cell)) for cell in row))
    console.print(Text(table.caption, style="bold"), shown, "", sep="\n")


@contextmanager
def step(description: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done. Without a terminal, the step is one line."""
    console = Console(stderr=True)
    say(description)
    columns = (TextColumn(" "), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
    ) as progress:
        task = progress.add_task("", total=None)
        yield lambda share: progress.update(task, total=1, completed=share)
