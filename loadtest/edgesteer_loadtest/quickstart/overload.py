"""Send one site more requests than its own copy of the service can answer."""

from pathlib import Path

import click

from edgesteer_common.config.settings import suggestion
from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_common.names import name_id
from edgesteer_loadtest.load.generator import Generator
from edgesteer_loadtest.load.job import Job, SiteLoad
from edgesteer_loadtest.load.request import Gateway, Request
from edgesteer_loadtest.quickstart.folder import ServiceKeys, SiteFile, read_site
from edgesteer_loadtest.quickstart.service import reachable, service_address
from edgesteer_loadtest.results.figures import TrialResult, measure
from edgesteer_loadtest.results.views import number
from edgesteer_loadtest.rig.processes import children, interruptible
from edgesteer_loadtest.terminal import say, step

_OVERLOAD = 1.3  # too much for one site, and about two thirds of what two like it can answer
_MOST_RPS = 500  # beyond this, sending takes a good share of the processor that the service needs too
_TIMEOUT_S = 60.0
_TRIAL_CLIENTS = 16
_TRIAL_S = 4.0
_TRIAL_WARM_UP_S = 1.0


def overload(path: Path, service: str | None, request: Request, rate_rps: float | None, duration_s: float) -> None:
    site = read_site(path)
    keys = _chosen_service(site, service)
    if not keys.listen:
        raise UserError(f"{path}: listen is missing. Name a site whose agent runs its own proxy.")
    proxy = _url(reachable(keys.listen), f"{path}: listen", "Start the site first: edgesteer quickstart FOLDER")
    with interruptible():
        rate_rps = rate_rps or _too_much(site, keys, request)
        load = SiteLoad(str(site.name), proxy + request.path, [rate_rps])
        run = _send(f"Sending {site.name} {_rate(rate_rps)} for {duration_s:g} s.", load, request, duration_s, 0)
    for warning in run.warnings():
        say(f"Note: {warning}")
    total = run.total
    if total.requests == total.errors:
        raise UserError(f"{site.name} answered no request with success. Check --path, and the dashboard.")
    click.echo(
        f"{total.requests - total.errors} of {total.requests} requests succeeded, with a mean latency of "
        f"{number(total.mean_ms, '.0f')} ms. The slowest 1% took {number(total.p99_ms, '.0f')} ms or more."
    )


def _chosen_service(site: SiteFile, name: str | None) -> ServiceKeys:
    for each, keys in site.services.items():
        if name is None or each.id == name_id(name):
            return keys
    raise UserError(f"--service {name!r}: {site.path} has no such service; {suggestion(name or '', site.services)}")


def _url(address: Address, key: str, fix: str) -> Gateway:
    url = Gateway.parse(f"http://{address}")
    try:
        url.try_to_connect(None)
    except OSError as error:
        raise UserError(f"{key} = '{address}': cannot connect: {error.strerror or error}. {fix}") from None
    return url


def _too_much(site: SiteFile, keys: ServiceKeys, request: Request) -> float:
    """Found by keeping the service busy for a moment. That goes round the proxy, which would forward some."""
    try:
        upstream = service_address(keys.upstream if isinstance(keys.upstream, str) else "")
    except ValueError:
        raise UserError(f"{site.path}: upstream is not one plain HTTP service to measure. Give --rate.") from None
    url = _url(upstream, f"{site.path}: upstream", "Start your service, or give --rate.") + request.path
    load = SiteLoad(str(site.name), url, [_TRIAL_CLIENTS], closed_loop=True)
    run = _send(f"Measuring the service at {upstream}.", load, request, _TRIAL_S, _TRIAL_WARM_UP_S)
    if not (served_rps := run.total.reached_per_s):
        cause = f"got {', '.join(run.errors_by_status)}" if run.errors_by_status else "took too long to measure"
        raise UserError(
            f"{request.method} {url} {cause}. Choose a request that succeeds, with --path, --method, --header and "
            "--body-file. For a service that takes seconds, give --rate."
        )
    say(f"It answers {_rate(served_rps)}.")
    if served_rps > _MOST_RPS:
        say("That is too quick to overload from here, so little may be forwarded. Choose a slower request with --path.")
    return min(_OVERLOAD * served_rps, _MOST_RPS)


def _send(description: str, load: SiteLoad, request: Request, duration_s: float, warm_up_s: float) -> TrialResult:
    job = Job(
        sites=[load],
        think_s=0,
        duration_s=duration_s,
        method=request.method.upper(),
        headers={str(name): value for name, value in request.headers.items()},
        bodies=[request.read_body()],
        timeout_s=_TIMEOUT_S,
    )
    with children() as group, step(description) as on_progress:
        return measure(load.name, description, job, Generator(group, job).run(on_progress), warm_up_s)


def _rate(rate_rps: float) -> str:
    return f"{rate_rps:.{0 if rate_rps >= 10 else 1}f} requests a second"
