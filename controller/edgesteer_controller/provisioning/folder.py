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
from edgesteer_controller.provisioning.inventory import Roster, Site

ROSTER = "fleet.json"
_CERTIFICATE, _KEY = "authority/ca.pem", "authority/ca.key"


def start_fleet(folder: Path, roster: Roster, days: int) -> None:
    roster.check()
    for name in ("authority", "controller", "sites"):
        if (folder / name).exists():
            raise UserError(f"{folder / name} exists, but {ROSTER} does not. Restore that, or name a new folder.")
    authority = Authority.create()
    files = {_CERTIFICATE: authority.credential.certificate, _KEY: authority.credential.key}
    files |= controller_setup(roster) | controller_certificates(authority, roster, days)
    for site in roster.sites:
        files |= site_setup(roster, site) | site_certificates(authority, site, days)
    _write(folder, files | {ROSTER: roster.encode()})


def add_sites(folder: Path, roster: Roster, defaults: Roster, sites: Sequence[Site], days: int) -> None:
    """The new sites take their proxy, workers and services from `defaults`."""
    for site in sites:
        if known := roster.site(site.name):
            raise UserError(
                f"the fleet has a site '{known.name}' already. For a new certificate: --renew NAME. "
                f"For another address, edit {folder / site_folder(known) / 'agent.toml'}."
            )
        if (taken := folder / site_folder(site)).exists():
            raise UserError(f"{taken} exists, but is not in {ROSTER}. Move it away first.")
    grown = replace(roster, sites=[*roster.sites, *sites])
    grown.check()
    replace(defaults, sites=list(sites)).check()
    authority, files = _authority(folder), Files()
    for site in sites:
        files |= site_setup(defaults, site) | site_certificates(authority, site, days)
    _write(folder, files | {ROSTER: grown.encode()})


def renew(folder: Path, roster: Roster, names: Sequence[Name], days: int) -> list[str]:
    """New keys and certificates for the sites in `names`, or for every machine. Returns the folders that changed."""
    sites = [_known(roster, name) for name in names] or roster.sites
    authority = _authority(folder)
    files = {} if names else controller_certificates(authority, roster, days)
    for site in sites:
        files |= site_certificates(authority, site, days)
    _write(folder, files)
    return ([] if names else ["controller"]) + [site_folder(site) for site in sites]


def _known(roster: Roster, name: Name) -> Site:
    if site := roster.site(name):
        return site
    raise UserError(
        f"--renew: the fleet has no site '{name}'; {suggestion(name, (each.name for each in roster.sites))}"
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
