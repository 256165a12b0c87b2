"""A certificate authority as a plain `openssl req -x509` makes it, and what it signs."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.peers import Identity

PEM = serialization.Encoding.PEM


class PlainCa:
    """It has no Key Usage, and names no key identifiers, so strict checking refuses it."""

    def __init__(self, folder, name="ca"):
        self._folder, self._name = folder, name
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.certificate = self._sign(name, self._key, x509.BasicConstraints(True, None))

    def issue(self, name, address="127.0.0.1", *, expired=False):
        key, path = ec.generate_private_key(ec.SECP256R1()), self._folder / f"{name}.key"
        form = serialization.PrivateFormat.PKCS8
        path.write_bytes(key.private_bytes(PEM, form, serialization.NoEncryption()))
        names = x509.SubjectAlternativeName([x509.IPAddress(ip_address(address))])
        return Identity(self._sign(name, key, names, days=-1 if expired else 1), path)

    def _sign(self, name, key, extension, days=1):
        now, path = datetime.now(UTC), self._folder / f"{name}.crt"
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(f"CN={self._name}"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - timedelta(days=2),
            not_valid_after=now + timedelta(days=days),
        )
        signed = builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        path.write_bytes(signed.public_bytes(PEM))
        return path
