"""Write the set-up's folder. No file that is there is ever replaced."""

import shlex
from pathlib import Path
from typing import NamedTuple

import jinja2

from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_loadtest.rig.ports import is_free

CONTROLLER_FILE = "controller.toml"
BROKER_FILE = "broker.conf"
SITES = ("north", "south")
PORTS = 2 + 2 * len(SITES)
FIRST_PORT = 8100

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("edgesteer_loadtest.quickstart"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)


class Choices(NamedTuple):
    """`services` has one address for each site, or one for all."""

    services: list[Address]
    workers: int | None
    proxy: str
    solver: str
    first_port: int


def write_folder(folder: Path, choices: Choices) -> bool:
    """False if it holds these very files already."""
    files = _files(choices)
    try:
        if folder.exists() and any(folder.iterdir()):
            _check_unchanged(folder, files)
            return False
        _check_ports(choices.first_port)
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise UserError(f"{folder}: cannot write there: {error.strerror}. Choose another folder.") from None
    return True


def _files(choices: Choices) -> dict[str, str]:
    dashboard, *ports, broker = range(choices.first_port, choices.first_port + PORTS)
    values = choices._asdict() | {"dashboard": dashboard, "broker": broker}
    files = {name: _TEMPLATES.get_template(f"{name}.j2").render(values) for name in (CONTROLLER_FILE, BROKER_FILE)}
    for index, site in enumerate(SITES):
        upstream = choices.services[index % len(choices.services)]
        own = {"site": site, "upstream": upstream, "listen": ports[index], "peer_listen": ports[len(SITES) + index]}
        files[f"{site}.toml"] = _TEMPLATES.get_template("site.toml.j2").render(values | own)
    return files


def _check_unchanged(folder: Path, files: dict[str, str]) -> None:
    if not (folder / CONTROLLER_FILE).exists():
        raise UserError(f"{folder} holds other files, so nothing was written. Name a new or an empty folder.")
    for name, text in files.items():
        if not (path := folder / name).is_file() or path.read_bytes() != text.encode():
            raise UserError(
                f"{folder} holds another set-up, in which {name} differs, so nothing was written. Name a new folder, "
                f"or run that set-up as it is: edgesteer quickstart {shlex.quote(str(folder))}"
            )


def _check_ports(first: int) -> None:
    for port in range(first, first + PORTS):
        if not is_free(port):
            raise UserError(
                f"port {port} is in use or not allowed, and the set-up needs {first} to {first + PORTS - 1}. "
                f"Stop what listens there, or choose another first port, such as --port {port % 50000 + 2000}."
            )
