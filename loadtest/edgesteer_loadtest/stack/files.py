"""Every file of a stack, from the templates."""

import ipaddress
import json
import math
import os
from itertools import islice
from pathlib import Path

import jinja2
import msgspec

from edgesteer_common.protocol.messages import PROBE_PATH, Lease
from edgesteer_loadtest.stack.factories import WORK_MS, Factory, shifting_load

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("edgesteer_loadtest.stack"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["tojson"] = lambda value: json.dumps(value, ensure_ascii=False)
_BUDGET_OF_CAPACITY = 0.4
_MAX_IN_DOCKERS_POOLS = 16  # Docker's default address pools hold about 30 networks for the whole host
_OWN_POOL = ipaddress.IPv4Network("10.213.0.0/16")


def stack_files(factories: list[Factory], name: str, folder: Path, source: Path) -> dict[str, str]:
    """By path within `folder`. `source` holds pyproject.toml and the packages. Both paths are absolute."""
    values = {
        "name": name,
        "factories": factories,
        "context": os.path.relpath(source, folder),
        "dockerfile": os.path.relpath(folder / "Dockerfile", source),
        "subnets": _subnets(len(factories)),
        "work_ms": WORK_MS,
        "probe_path": PROBE_PATH,
        "max_packet_bytes": Lease.max_bytes + 1024,
        "budget_per_s": math.ceil(_BUDGET_OF_CAPACITY * sum(factory.capacity_rps for factory in factories)),
    }

    def render(template: str, **more: object) -> str:
        return _TEMPLATES.get_template(template).render(values | more)

    return {
        ".env": render("env.j2"),
        "Dockerfile": render("Dockerfile"),
        "compose.yaml": render("compose.yaml.j2"),
        "settings/load.json": _load(factories),
        **{
            f"settings/{file}": render(f"{file}.j2")
            for file in ("controller.toml", "mosquitto.conf", "docker-view.cfg")
        },
        **{f"settings/{factory.name}.toml": render("agent.toml.j2", factory=factory) for factory in factories},
    }


def _subnets(factories: int) -> list[ipaddress.IPv4Network]:
    """For the network between factories, the dashboard's, and each factory's; or none, to let Docker choose."""
    if factories <= _MAX_IN_DOCKERS_POOLS:
        return []
    wan, rest = _OWN_POOL.subnets()
    return [wan, *islice(rest.subnets(new_prefix=28), factories + 1)]


def _load(factories: list[Factory]) -> str:
    """The job as JSON with a line for each site, so that it is easy to edit."""
    job = shifting_load(factories)
    sites = ",\n".join(f"    {json.dumps(msgspec.to_builtins(site))}" for site in job.sites)
    return f'{{\n  "step_s": {job.step_s},\n  "sites": [\n{sites}\n  ]\n}}\n'
