"""A store's certificate authority, and the certificates that it gives to hosts. No I/O.

From 3.13 on, Python verifies by the strict rules of RFC 5280. They ask for key identifiers on both
certificates, and for key usage and critical basic constraints on the authority's.
"""

import ipaddress
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

AUTHORITY_LIFETIME = timedelta(days=20 * 365)
HOST_LIFETIME = timedelta(days=820)
"""With CLOCK_SLACK this is under 825 days, the most that Apple's systems accept."""
RENEW_WITHIN = timedelta(days=180)
CLOCK_SLACK = timedelta(days=1)
"""A certificate is valid from this long before it is made, for hosts whose clocks are behind."""


@dataclass(frozen=True)
class Certified:
    """A private key and its certificate."""

    key: ec.EllipticCurvePrivateKey = field(repr=False)
    certificate: x509.Certificate

    @classmethod
    def parse(cls, key_pem: str, certificate_pem: str) -> Self | None:
        """None if either is damaged, or if they do not belong together."""
        try:
            key = serialization.load_pem_private_key(key_pem.encode(), None)
            certificate = x509.load_pem_x509_certificate(certificate_pem.encode())
            matches = key.public_key() == certificate.public_key()
        except (ValueError, TypeError, UnsupportedAlgorithm):
            return None
        if matches and isinstance(key, ec.EllipticCurvePrivateKey):
            return cls(key, certificate)
        return None

    @property
    def key_pem(self) -> str:
        return self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        ).decode()

    @property
    def certificate_pem(self) -> str:
        return self.certificate.public_bytes(serialization.Encoding.PEM).decode()

    @property
    def expires_at(self) -> datetime:
        return self.certificate.not_valid_after_utc


def current_authority(earlier: Certified | None, now: datetime) -> Certified:
    """Keeps the earlier authority while it outlasts a new host certificate.

    After that it is extended with the same key and name, so what it has issued stays valid.
    """
    if earlier and earlier.expires_at > now + HOST_LIFETIME:
        return earlier
    key = earlier.key if earlier else ec.generate_private_key(ec.SECP256R1())
    identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    name = _name(f"decastore authority {identifier.digest[:4].hex()}")
    builder = (
        _builder(key, key, now, AUTHORITY_LIFETIME)
        .subject_name(name)
        .issuer_name(name)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_key_usage(is_authority=True), critical=True)
    )
    return Certified(key, builder.sign(key, hashes.SHA256()))


def issue(authority: Certified, host: str, names: Collection[str], now: datetime) -> Certified:
    """A new key, with a certificate for a server at these DNS names and IP addresses."""
    key = ec.generate_private_key(ec.SECP256R1())
    builder = (
        _builder(key, authority.key, now, HOST_LIFETIME)
        .subject_name(_name(host))
        .issuer_name(authority.certificate.subject)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_key_usage(is_authority=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(_alternative_names(names), critical=False)
    )
    return Certified(key, builder.sign(authority.key, hashes.SHA256()))


def still_serves(
    issued: Certified, authority: Certified, names: Collection[str], now: datetime
) -> bool:
    """Whether it is this authority's, is for exactly these names, and is far from its expiry."""
    certificate = issued.certificate
    try:
        certificate.verify_directly_issued_by(authority.certificate)
        found = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    is_current = certificate.not_valid_before_utc <= now < issued.expires_at - RENEW_WITHIN
    return is_current and found.value == _alternative_names(names)


def _builder(
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    now: datetime,
    lifetime: timedelta,
) -> x509.CertificateBuilder:
    signed_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    return (
        x509.CertificateBuilder()
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SLACK)
        .not_valid_after(now + lifetime)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(signed_by, critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_names(names: Collection[str]) -> x509.SubjectAlternativeName:
    return x509.SubjectAlternativeName(map(_general_name, sorted(set(names))))


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


def _key_usage(*, is_authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
