"""Makes, reads and judges the certificates of OPC UA."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gateway.links.port import LinkError

PEM_MARK = b"-----BEGIN"
CLOCK_SKEW = timedelta(days=1)
"""A new certificate is dated back, because controllers' clocks are often wrong by a time zone."""
CREATE = "make a certificate and its key with `tunegate cert create`"
Identity = tuple[x509.Certificate, rsa.RSAPrivateKey]


def create_identity(uri: str, host: str, days: float) -> Identity:
    """A self-signed application certificate, and its key."""
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    name = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, "tunegate"), x509.NameAttribute(NameOID.DOMAIN_COMPONENT, host)]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(usage, critical=True)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    )
    for extension in (
        x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), x509.DNSName(host)]),
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()),
    ):
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(key, hashes.SHA256()), key


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprints(certificate: x509.Certificate) -> dict[str, str]:
    """Many servers show only the SHA-1 one, which they call the thumbprint."""
    kinds = {"SHA-256": hashes.SHA256(), "SHA-1": hashes.SHA1()}
    return {name: certificate.fingerprint(kind).hex().upper() for name, kind in kinds.items()}


def application_uri(certificate: x509.Certificate) -> str | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


def check_dates(certificate: x509.Certificate, name: str, remedy: str) -> None:
    now, first, last = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now > last:
        raise LinkError(f"{name} expired on {last:%Y-%m-%d}; {remedy}")
    if now < first:
        raise LinkError(f"{name} is not valid before {first:%Y-%m-%d %H:%M} UTC; check the clocks of both machines")


def read_file(path: Path, remedy: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise LinkError(f"{path} cannot be read: {error.strerror}; {remedy}") from error


def load_certificate(path: Path, remedy: str) -> x509.Certificate:
    raw = read_file(path, remedy)
    try:
        return x509.load_pem_x509_certificate(raw) if PEM_MARK in raw else x509.load_der_x509_certificate(raw)
    except ValueError as error:
        raise LinkError(f"{path} is not a certificate in PEM or DER format; {remedy}") from error


def load_identity(certificate_file: Path, key_file: Path) -> Identity:
    certificate, raw = load_certificate(certificate_file, CREATE), read_file(key_file, CREATE)
    check_dates(certificate, str(certificate_file), f"{CREATE}, and have the server trust it")
    load = serialization.load_pem_private_key if PEM_MARK in raw else serialization.load_der_private_key
    try:
        key = load(raw, password=None)
    except (TypeError, ValueError) as error:
        raise LinkError(f"{key_file} is not a PEM or DER private key without a passphrase; {CREATE}") from error
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise LinkError(f"{key_file} is not the RSA key of {certificate_file}; name the matching pair, or {CREATE}")
    return certificate, key
