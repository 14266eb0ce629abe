"""Reads and checks the certificates that the settings name, for the proxy's own copies of them."""

import re
import ssl
from pathlib import Path

from edgesteer_agent.settings.agent import AgentSettings, ServiceSettings
from edgesteer_common.config.text import read_text
from edgesteer_common.errors import UserError

_MAX_BYTES = 4 * 2**20
_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----.*?-----END \1-----", re.DOTALL)


def pem_files(settings: AgentSettings) -> dict[str, str]:
    """By file name. `site.pem` and each `SERVICE-listen.pem` hold a chain and then its key."""
    files = {}
    if paths := settings.peer_certificate():
        files["ca.pem"] = authorities("tls.ca", paths[0])
        files["site.pem"] = _chain_and_key("tls.cert", paths[1], "tls.key", paths[2])
    for name, service in settings.services.items():
        key = f"services.{name}"
        if service.listen_cert and service.listen_key:
            files[f"{name.id}-listen.pem"] = _chain_and_key(
                f"{key}.listen_cert", service.listen_cert, f"{key}.listen_key", service.listen_key
            )
        if service.upstream and service.upstream.uses_tls:
            files[f"{name.id}-upstream-ca.pem"] = upstream_authorities(service, key)
    return files


def upstream_authorities(service: ServiceSettings, key: str) -> str:
    """Those of `upstream_ca`, or else the system's."""
    path = service.upstream_ca or ssl.get_default_verify_paths().cafile
    if not path:
        raise UserError(f"{key}.upstream_ca is missing, and this system has no authorities of its own. Add it")
    return authorities(f"{key}.upstream_ca", Path(path))


def authorities(key: str, path: Path) -> str:
    text = _blocks(key, path, "CERTIFICATE")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)
    except (ssl.SSLError, TypeError):
        raise UserError(f"{key} = '{path}': a certificate in it is damaged. Copy the file again") from None
    return text


def _chain_and_key(cert_setting: str, cert: Path, key_setting: str, key: Path) -> str:
    text = _blocks(cert_setting, cert, "CERTIFICATE") + _blocks(key_setting, key, "PRIVATE KEY")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError as error:
        cause = "the key is another certificate's" if "MISMATCH" in str(error) else "one is damaged, weak or encrypted"
        raise UserError(
            f"{cert_setting} = '{cert}' with {key_setting} = '{key}': {cause}. Name a certificate and its plain key"
        ) from None
    return text


def _blocks(key: str, path: Path, kind: str) -> str:
    try:
        text = read_text(path, _MAX_BYTES)
    except UserError as error:
        raise UserError(f"{key}: {error}") from None
    if blocks := [block[0] + "\n" for block in _BLOCK.finditer(text) if block[1].endswith(kind)]:
        return "".join(blocks)
    raise UserError(f"{key} = '{path}': it holds no {kind.lower()}. Name a PEM file, with -----BEGIN {kind}----- in it")
