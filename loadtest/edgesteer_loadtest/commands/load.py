"""`edgesteer load`."""

from pathlib import Path

import click

from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from edgesteer_loadtest.commands.options import time_option

_RATES_RPS = (0.01, 5000)
_MOST_REQUESTS = 10_000_000  # a sample of each is held in memory


@click.command()
@click.argument("site_file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--path", default="/", show_default=True, help="What to ask for.")
@click.option("--method", default="GET", show_default=True)
@click.option("--header", "headers", multiple=True, metavar="'NAME: VALUE'", help="May be repeated.")
@click.option("--body-file", metavar="FILE", help="What to send as each request's body.")
@click.option("--rate", type=float, help="Requests a second.  [default: a little more than the site can answer]")
@time_option("--duration", "20s", least_s=1, help="How long to send.")
@click.option("--service", metavar="NAME", help="Which of the site's services.  [default: the first]")
def load(
    site_file: Path,
    path: str,
    method: str,
    headers: tuple[str, ...],
    body_file: str | None,
    rate: float | None,
    duration: float,
    service: str | None,
) -> None:
    """Send a site more requests than it can answer alone, and print their latency.

    SITE_FILE holds the settings of an agent on this machine, such as one that `edgesteer quickstart` wrote. The
    requests are real, so choose one that your service can take many times.
    """
    from edgesteer_loadtest.load.request import Request
    from edgesteer_loadtest.quickstart.overload import overload

    least_rps, most_rps = _RATES_RPS[0], min(_RATES_RPS[1], _MOST_REQUESTS / duration)
    if rate is not None and not least_rps <= rate <= most_rps:
        raise UserError(f"--rate {rate:g}: write {least_rps:g} to {most_rps:.0f} requests a second.")
    given = {"path": path, "method": method, "headers": dict(map(_header, headers)), "body_file": body_file}
    overload(site_file, service, convert(given, Request, "the request"), rate, duration)


def _header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:
        raise UserError("--header: write a name, a colon and a value, such as 'content-type: application/json'.")
    return name, value.strip()
