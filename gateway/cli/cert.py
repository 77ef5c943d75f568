"""`tunegate cert`: the certificates of an OPC UA connection."""

import asyncio
import re
import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.new_files import refuse_existing, write_new
from gateway.cli.opcua_sources import ConnectionName, Source, from_options, from_site_file, is_url
from gateway.errors import CommandFailedError, InputError
from gateway.site.opcua import OpcUaConnection

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

app = typer.Typer()
cert = typer.Typer(no_args_is_help=True, help="Make and pin OPC UA certificates.")
app.add_typer(cert, name="cert")


@cert.command()
def create(
    folder: Annotated[Path, typer.Argument(help="Gets client.der and client-key.pem.")] = Path("pki"),
    uri: Annotated[str | None, typer.Option(help="The application URI; urn:HOST:tunegate by default.")] = None,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
) -> None:
    """Make this gateway's certificate and private key."""
    from asyncua.crypto.uacrypto import pem_from_key

    from gateway.links.opcua.certificates import create_identity, der

    host = socket.gethostname().encode("idna").decode()
    uri = uri or f"urn:{host}:tunegate"
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9+.-]*:[!-~]+", uri):
        raise InputError(f"--uri: {uri!r} is not an ASCII URI such as urn:plant:tunegate")
    certificate_file, key_file = folder / "client.der", folder / "client-key.pem"
    refuse_existing(certificate_file, key_file)
    certificate, key = create_identity(uri, host, days)
    write_new(key_file, pem_from_key(key), mode=0o600)
    write_new(certificate_file, der(certificate))
    _print(certificate)
    print(f"Add {certificate_file} to the server's trusted certificates. {key_file} stays on this machine.")


@cert.command()
def show(source: Source, name: ConnectionName = None) -> None:
    """Show the certificate that a server presents. This trusts and saves nothing."""
    certificates, offers = _presented(_connection(source, name))
    for certificate in certificates:
        _print(certificate)
    print(f"Offers: {offers}")
    print("Read the fingerprint on the server itself, and give it to `tunegate cert pin` with --fingerprint.")


@cert.command()
def pin(
    source: Source,
    fingerprint: Annotated[str, typer.Option(help="SHA-256 or SHA-1, as read on the server itself.")],
    name: ConnectionName = None,
    file: Annotated[Path | None, typer.Option("--out", help="Instead of the place that the site file names.")] = None,
) -> None:
    """Save a server's certificate as trusted, if it has this fingerprint."""
    from gateway.links.opcua.certificates import der, fingerprints

    connection, wanted = _connection(source, name), re.sub(r"[\s:-]", "", fingerprint).upper()
    if not re.fullmatch(r"[0-9A-F]{40}|[0-9A-F]{64}", wanted):
        raise InputError("--fingerprint: needs all 64 hexadecimal digits of SHA-256, or all 40 of SHA-1")
    in_folder = connection.trust_folder and connection.trust_folder / f"{wanted}.der"
    if not (file := file or connection.server_certificate or in_folder):
        raise InputError("say where to save the certificate with --out")
    for certificate in _presented(connection)[0]:
        if wanted in fingerprints(certificate).values():
            write_new(file, der(certificate))
            print(f"Saved the server's certificate as {file}.")
            return
    raise CommandFailedError(
        f"{connection.url} shows a certificate with another fingerprint, so nothing was saved; "
        "check the digits and the address, since another machine may be answering"
    )


def _connection(source: str, name: str | None) -> OpcUaConnection:
    # Asking for a server's endpoints opens no session, and is never encrypted.
    return from_options(source, {"insecure": True}) if is_url(source) else from_site_file(source, name)


def _presented(connection: OpcUaConnection) -> tuple[list["Certificate"], str]:
    from asyncua import ua

    from gateway.links.opcua.security import certificate_of, describe, discover

    try:
        endpoints = asyncio.run(discover(connection.url, connection.timeout))
        certificates = [each for each in dict.fromkeys(map(certificate_of, endpoints)) if each]
    except (OSError, ValueError, AssertionError, ua.UaError) as error:
        raise CommandFailedError(
            f"{connection.url}: {str(error) or 'no answer'}; check the address. If the server answers only secured "
            "requests, copy its certificate from the server itself to where server_certificate says"
        ) from error
    if not certificates:
        raise CommandFailedError(f"{connection.url} shows no certificate; it offers {describe(endpoints)}")
    return certificates, describe(endpoints)


def _print(certificate: "Certificate") -> None:
    from gateway.links.opcua.certificates import application_uri, fingerprints

    print(f"Subject: {certificate.subject.rfc4514_string()!r}")
    print(f"Application URI: {application_uri(certificate)!r}")
    print(f"Valid: {certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}")
    for kind, digits in fingerprints(certificate).items():
        print(f"{kind}: {digits}")
