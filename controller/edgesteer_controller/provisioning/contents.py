"""What goes into each machine's folder, by path within the fleet's folder. No I/O."""

import json
import secrets

import jinja2

from edgesteer_common.protocol.messages import Lease, announcement_topic, lease_topic, plan_topic, report_topic
from edgesteer_controller.provisioning.authority import CONTROLLER, Authority, Credential
from edgesteer_controller.provisioning.inventory import FIRST_DEVICE_PORT, Inventory, SiteEntry

Files = dict[str, bytes]

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("edgesteer_controller.provisioning"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["quoted"] = lambda text: json.dumps(text, ensure_ascii=False)  # for printable text, TOML's too
_TEMPLATES.globals.update(
    announcement_topic=announcement_topic, report_topic=report_topic, plan_topic=plan_topic, lease_topic=lease_topic
)


def site_folder(site: SiteEntry) -> str:
    return f"sites/{site.name.id}"


def site_setup(inventory: Inventory, site: SiteEntry) -> Files:
    files = {
        "agent.toml": _render("agent.toml", inventory=inventory, site=site, first_port=FIRST_DEVICE_PORT),
        "edgesteer-agent.service": _render("edgesteer-agent.service"),
        "install.sh": _render("install.sh", roles={"agent": "."}),
    }
    return _under(site_folder(site), files)


def site_certificates(authority: Authority, site: SiteEntry, days: int) -> Files:
    return _under(site_folder(site), _credential_files(authority, "site", authority.for_site(site.name.id, days)))


def controller_setup(inventory: Inventory) -> Files:
    files = {
        "controller.toml": _render("controller.toml", inventory=inventory),
        "token": f"{secrets.token_urlsafe(32)}\n".encode(),
        "edgesteer-controller.service": _render("edgesteer-controller.service"),
        "broker/mosquitto.conf": _render(
            "mosquitto.conf", inventory=inventory, max_packet_bytes=Lease.max_bytes + 1024
        ),
        "broker/mosquitto.acl": _render("mosquitto.acl", controller=CONTROLLER),
        "broker/edgesteer-broker.service": _render("edgesteer-broker.service"),
        "install.sh": _render("install.sh", roles={"broker": "broker", "controller": "."}),
    }
    return _under("controller", files)


def controller_certificates(authority: Authority, inventory: Inventory, days: int) -> Files:
    own = _credential_files(authority, "controller", authority.for_controller(days))
    brokers = _credential_files(authority, "broker", authority.for_broker(inventory.broker.host, days))
    return _under("controller", own | _under("broker", brokers))


def _credential_files(authority: Authority, name: str, credential: Credential) -> Files:
    return {
        "ca.pem": authority.credential.certificate,
        f"{name}.key": credential.key,
        f"{name}.pem": credential.certificate,
    }


def _under(folder: str, files: Files) -> Files:
    return {f"{folder}/{name}": data for name, data in files.items()}


def _render(template: str, **values: object) -> bytes:
    return _TEMPLATES.get_template(f"{template}.j2").render(values).encode()
