"""A fleet's private certificate authority.

The broker takes a certificate's common name for the user name: a site's id, or `CONTROLLER`, which has a dot and so is
no site's id. Only the broker's certificate names a host, so that no site can pass for the broker.
"""

import ipaddress
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from edgesteer_common.errors import UserError

CONTROLLER = "edgesteer.controller"
_AUTHORITY_DAYS = 30 * 365
# A minicomputer with no clock of its own may start well in the past.
_BACKDATED = timedelta(days=30)
_NO_HOST = x509.DNSName("site.edgesteer.invalid")
_CLIENT, _SERVER = ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH


class Credential(NamedTuple):
    """Both in PEM."""

    certificate: bytes
    key: bytes


class Authority:
    def __init__(self, certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> None:
        self._certificate = certificate
        self._key = key
        self.credential = _pem(certificate, key)

    @classmethod
    def create(cls) -> Self:
        key, name = _new_key(), _name(f"edgesteer fleet {secrets.token_hex(4)}")
        draft = _draft(name, key, _AUTHORITY_DAYS, is_authority=True)
        return cls(draft.issuer_name(name).sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, certificate_path: Path, key_path: Path) -> Self:
        try:
            certificate = x509.load_pem_x509_certificate(certificate_path.read_bytes())
            key = serialization.load_pem_private_key(key_path.read_bytes(), password=None)
            if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != certificate.public_key():
                raise ValueError
        except OSError as error:
            raise UserError(f"{error.filename}: {error.strerror}. Put the fleet's authority back there.") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise UserError(
                f"{key_path} and {certificate_path} are not a key and its certificate. Restore both from a backup."
            ) from None
        return cls(certificate, key)

    def for_site(self, site_id: str, days: int) -> Credential:
        return self._issue(site_id, _NO_HOST, [_CLIENT, _SERVER], days)

    def for_controller(self, days: int) -> Credential:
        return self._issue(CONTROLLER, _NO_HOST, [_CLIENT], days)

    def for_broker(self, host: str, days: int) -> Credential:
        return self._issue("edgesteer.broker", _host_name(host), [_SERVER], days)

    def _issue(self, name: str, host: x509.GeneralName, uses: list[x509.ObjectIdentifier], days: int) -> Credential:
        key = _new_key()
        certificate = (
            _draft(_name(name), key, days, is_authority=False)
            .issuer_name(self._certificate.subject)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
            .add_extension(x509.SubjectAlternativeName([host]), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .sign(self._key, hashes.SHA256())
        )
        return _pem(certificate, key)


def _draft(name: x509.Name, key: ec.EllipticCurvePrivateKey, days: int, is_authority: bool) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    unused = ("content_commitment", "key_encipherment", "data_encipherment", "key_agreement")
    usage = dict.fromkeys((*unused, "encipher_only", "decipher_only"), False)
    usage |= {"digital_signature": not is_authority, "key_cert_sign": is_authority, "crl_sign": is_authority}
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(x509.KeyUsage(**usage), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _pem(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> Credential:
    pem = serialization.Encoding.PEM
    return Credential(
        certificate.public_bytes(pem),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    )
