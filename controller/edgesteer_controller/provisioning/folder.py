"""A fleet's folder on disk: start one, add sites to it, renew its certificates.

Each step works out all its files before it writes one, so bad input changes nothing.
"""

from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from edgesteer_common.config.settings import suggestion
from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.runtime.host import write_atomically
from edgesteer_controller.provisioning.authority import Authority
from edgesteer_controller.provisioning.contents import (
    Files,
    controller_certificates,
    controller_setup,
    site_certificates,
    site_folder,
    site_setup,
)
from edgesteer_controller.provisioning.inventory import Inventory, SiteEntry

INVENTORY = "fleet.json"
_CERTIFICATE, _KEY = "authority/ca.pem", "authority/ca.key"


def start_fleet(folder: Path, inventory: Inventory, days: int) -> None:
    inventory.check()
    for name in ("authority", "controller", "sites"):
        if (folder / name).exists():
            raise UserError(f"{folder / name} exists, but {INVENTORY} does not. Restore that, or name a new folder.")
    authority = Authority.create()
    files = {_CERTIFICATE: authority.credential.certificate, _KEY: authority.credential.key}
    files |= controller_setup(inventory) | controller_certificates(authority, inventory, days)
    for site in inventory.sites:
        files |= site_setup(inventory, site) | site_certificates(authority, site, days)
    _write(folder, files | {INVENTORY: inventory.encode()})


def add_sites(folder: Path, inventory: Inventory, defaults: Inventory, sites: Sequence[SiteEntry], days: int) -> None:
    """The new sites take their proxy, workers and services from `defaults`."""
    for site in sites:
        if known := inventory.site(site.name):
            raise UserError(
                f"the fleet has a site '{known.name}' already. For a new certificate: --renew NAME. "
                f"For another address, edit {folder / site_folder(known) / 'agent.toml'}."
            )
        if (taken := folder / site_folder(site)).exists():
            raise UserError(f"{taken} exists, but is not in {INVENTORY}. Move it away first.")
    grown = replace(inventory, sites=[*inventory.sites, *sites])
    grown.check()
    replace(defaults, sites=list(sites)).check()
    authority, files = _authority(folder), Files()
    for site in sites:
        files |= site_setup(defaults, site) | site_certificates(authority, site, days)
    _write(folder, files | {INVENTORY: grown.encode()})


def renew(folder: Path, inventory: Inventory, names: Sequence[Name], days: int) -> list[str]:
    """New keys and certificates for the sites in `names`, or for every machine. Returns the folders that changed."""
    sites = [_known(inventory, name) for name in names] or inventory.sites
    authority = _authority(folder)
    files = {} if names else controller_certificates(authority, inventory, days)
    for site in sites:
        files |= site_certificates(authority, site, days)
    _write(folder, files)
    return ([] if names else ["controller"]) + [site_folder(site) for site in sites]


def rewrite_scripts(folder: Path, inventory: Inventory) -> list[str]:
    """Today's `install.sh` and units in place of an earlier release's. Returns the folders that changed."""
    files = controller_setup(inventory)
    for site in inventory.sites:
        files |= site_setup(inventory, site)
    _write(folder, {name: data for name, data in files.items() if name.endswith((".sh", ".service"))})
    return ["controller", *map(site_folder, inventory.sites)]


def _known(inventory: Inventory, name: Name) -> SiteEntry:
    if site := inventory.site(name):
        return site
    raise UserError(
        f"--renew: the fleet has no site '{name}'; {suggestion(name, (each.name for each in inventory.sites))}"
    )


def _authority(folder: Path) -> Authority:
    return Authority.load(folder / _CERTIFICATE, folder / _KEY)


def _write(folder: Path, files: Files) -> None:
    """Everything is private to its owner."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, data in files.items():
            for parent in reversed(Path(name).parents):
                (folder / parent).mkdir(mode=0o700, exist_ok=True)
            write_atomically(folder / name, data)
    except OSError as error:
        raise UserError(
            f"{error.filename or folder}: cannot write there: {error.strerror}. Mend that, or name another folder."
        ) from None
