"""Certificates for tests of TLS from devices and to services."""

import datetime
import ipaddress
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from edgesteer_common.config.values import is_ip


class Authority:
    """Keeps its own certificate at `path`, and those that it issues beside it."""

    def __init__(self, folder, name="authority"):
        folder.mkdir(parents=True, exist_ok=True)
        self.path, self._name, self._key = folder / f"{name}.pem", name, ec.generate_private_key(ec.SECP256R1())
        may_sign = x509.KeyUsage(*[False] * 5, True, *[False] * 3)
        self.path.write_bytes(self._signed(name, self._key, 30, x509.BasicConstraints(True, None), may_sign))

    def issue(self, name, *hosts, days=30):
        """The paths of a new certificate for `hosts`, and of its key. A second one of that name replaces it."""
        key, paths = (
            ec.generate_private_key(ec.SECP256R1()),
            [self.path.with_name(name + end) for end in (".pem", ".key")],
        )
        names = [x509.IPAddress(ipaddress.ip_address(host)) if is_ip(host) else x509.DNSName(host) for host in hosts]
        paths[0].write_bytes(self._signed(name, key, days, x509.SubjectAlternativeName(names)))
        paths[1].write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        return paths

    def server_context(self, *hosts, days=30):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*self.issue("server", *hosts, days=days))
        return context

    def client_context(self):
        return ssl.create_default_context(cafile=self.path)

    def _signed(self, name, key, days, *extensions):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={each}") for each in (name, self._name))
        span = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=each) for each in (-30, days))
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), *span)
        own_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        for each in (*extensions, own_id, x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())):
            builder = builder.add_extension(each, critical=isinstance(each, x509.BasicConstraints))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM)
