"""Options that `demo` and `experiment` share."""

from pathlib import Path

import click

from edgesteer_common.errors import UserError
from edgesteer_common.programs import find_program
from edgesteer_common.values import Duration

_MAX_SPAN_S = 86400

proxy_option = click.option(
    "--proxy",
    type=click.Choice(["haproxy", "envoy"], case_sensitive=False),
    default=lambda: "haproxy" if find_program("haproxy") else "envoy",
    help="The proxy that agents run.  [default: haproxy if it is installed]",
)
logs_option = click.option(
    "--logs", type=click.Path(file_okay=False, path_type=Path), metavar="FOLDER", help="Keep every process's log here."
)


class Span(click.ParamType):
    """A length of time, as seconds."""

    name = "time"

    def __init__(self, least_s: float) -> None:
        self._least_s = least_s

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            seconds = float(Duration.parse(value))
        except ValueError as error:
            self.fail(f"{value!r}: {error}", param, ctx)
        if not self._least_s <= seconds <= _MAX_SPAN_S:
            self.fail(f"{value!r}: write a time from {self._least_s:g}s to 1day", param, ctx)
        return seconds


def make_folder(option: str, folder: Path | None) -> None:
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"{option} {folder}: cannot make the folder: {error.strerror}. Choose another.") from None
