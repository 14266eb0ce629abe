"""Read a set-up's folder, which the user may have edited.

Only the few keys are read that it takes to start the daemons and to call them. Each daemon checks its own file whole.
"""

from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from msgspec import Struct, structs

from edgesteer_common.config.broker import BrokerUrl
from edgesteer_common.config.settings import convert, read_toml
from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_loadtest.quickstart.files import BROKER_FILE, CONTROLLER_FILE

S = TypeVar("S", bound=Struct)


class ControllerKeys(Struct):
    broker: BrokerUrl
    http: Address = Address("127.0.0.1:8080")


class ServiceKeys(Struct):
    listen: Address | None = None
    upstream: Any = None


class _AgentKeys(Struct):
    site: Name
    state_dir: Path
    services: dict[Name, dict[str, Any]]


class SiteFile(NamedTuple):
    path: Path
    name: Name
    state_dir: Path
    services: dict[Name, ServiceKeys]


class SetUp(NamedTuple):
    folder: Path
    controller: ControllerKeys
    sites: list[SiteFile]
    broker_file: Path | None


def read_folder(folder: Path) -> SetUp:
    """Every TOML file there but the controller's is a site's."""
    if not (path := folder / CONTROLLER_FILE).is_file():
        raise UserError(f"{folder} holds no set-up. To write one, say where your service listens: --service 8001")
    controller = _some_keys(read_toml(path), ControllerKeys, path)
    sites = [read_site(each) for each in sorted(folder.glob("[!.]*.toml")) if each != path]
    if not sites:
        raise UserError(f"{folder} holds no site's settings. Put them back, or write a new folder with --service.")
    first_with: dict[str, Path] = {}
    for site in sites:
        if (first := first_with.setdefault(site.name.id, site.path)) != site.path:
            raise UserError(f"{site.path}: site = '{site.name}': {first} has that name too. Give each site its own.")
    return SetUp(folder, controller, sites, folder / BROKER_FILE if (folder / BROKER_FILE).exists() else None)


def read_site(path: Path) -> SiteFile:
    agent = _some_keys(read_toml(path), _AgentKeys, path)
    services = {name: _some_keys(table, ServiceKeys, path) for name, table in agent.services.items()}
    return SiteFile(path, agent.site, agent.state_dir, services)


def _some_keys(table: dict[str, Any], kind: type[S], path: Path) -> S:
    known = {field.name for field in structs.fields(kind)}
    wanted = {key: value for key, value in table.items() if key.strip().lower().replace("-", "_") in known}
    return convert(wanted, kind, str(path), path.absolute().parent)
