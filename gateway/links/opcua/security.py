"""Opens an OPC UA session with the security that the site file asks for, and explains refusals."""

import asyncio
import logging
import os
from contextlib import suppress
from itertools import product
from typing import Any
from urllib.parse import urlsplit

import structlog
from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto
from cryptography import x509

from gateway.links.opcua.certificates import (
    application_uri,
    check_dates,
    fingerprints,
    load_certificate,
    load_identity,
    read_file,
)
from gateway.links.port import LinkError, LoginRefusedError
from gateway.site.opcua import OpcUaConnection

POLICIES: dict[str, Any] = {
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
}
"""In order of preference."""
LOGIN_REFUSALS = (
    "BadUserAccessDenied",
    "BadIdentityTokenRejected",
    "BadIdentityTokenInvalid",
    "BadUserSignatureInvalid",
)
TURNED_AWAY = (ua.UaError, AssertionError, ConnectionError)
PIN = "check the server's fingerprint with `tunegate cert show`, then save it with `tunegate cert pin`"

logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


def new_client(url: str, timeout: float) -> Client:
    parts = urlsplit(url)
    if parts.port is None:
        url = parts._replace(netloc=f"{parts.netloc.removesuffix(':')}:4840").geturl()
    client = Client(url, timeout=timeout, watchdog_intervall=timeout)
    client.name = client.description = "tunegate"
    return client


async def discover(url: str, timeout: float) -> list[ua.EndpointDescription]:
    """What the server claims to offer. Nothing in it is authenticated."""
    return await new_client(url, timeout).connect_and_get_server_endpoints()


def certificate_of(endpoint: ua.EndpointDescription) -> x509.Certificate | None:
    return uacrypto.x509_from_der(endpoint.ServerCertificate)


def describe(endpoints: list[ua.EndpointDescription]) -> str:
    names = {policy.URI: name for name, policy in POLICIES.items()}
    offers = []
    for endpoint in endpoints:
        uri = endpoint.SecurityPolicyUri or ""
        policy = names.get(uri, uri.rpartition("#")[2])
        offers.append("no security" if policy == "None" else f"{policy} with {endpoint.SecurityMode.name}")
    return ", ".join(dict.fromkeys(offers)) or "nothing"


async def open_session(client: Client, connection: OpcUaConnection) -> None:
    if connection.insecure and not connection.user:
        policy = security_policies.SecurityPolicyNone.URI
        try:
            await client.connect()
        except TURNED_AWAY:
            endpoints = await discover(connection.url, connection.timeout)
            plain = [each for each in endpoints if each.SecurityPolicyUri == policy]
            if not any(_logins(each) & {ua.UserTokenType.Anonymous} for each in plain):
                raise LinkError(
                    f"the server takes no anonymous, insecure session (it offers {describe(endpoints)}); "
                    "remove insecure = true and set up certificates and a user"
                ) from None
            raise
        return
    if connection.user:
        client.set_user(connection.user)
        client.set_password(_password(connection))
    await (_check_plain_login(connection) if connection.insecure else _secure(client, connection))
    try:
        await client.connect()
    except ua.UaStatusCodeError as error:
        status = ua.StatusCode(error.code).name
        raise (LoginRefusedError if status in LOGIN_REFUSALS else LinkError)(_explain(status, connection)) from error
    except (AssertionError, ConnectionError) as error:
        if connection.insecure:
            raise
        # The server has just listed its endpoints, and many hang up on a client that they do not trust.
        raise LinkError(f"the server hung up during the secure handshake; {_have_trusted(connection)}") from error


async def _check_plain_login(connection: OpcUaConnection) -> None:
    endpoints = await discover(connection.url, connection.timeout)
    plain = [each for each in endpoints if each.SecurityPolicyUri == security_policies.SecurityPolicyNone.URI]
    if not plain:
        raise LinkError(
            f"the server takes no insecure session (it offers {describe(endpoints)}); "
            "remove insecure and allow_plain_password, and set up certificates"
        )
    _check_login(plain[0], connection)
    structlog.get_logger().warning("plain_password", url=connection.url, user=connection.user)


async def _secure(client: Client, connection: OpcUaConnection) -> None:
    assert connection.certificate and connection.private_key
    # Checking an RSA key takes long enough to delay other units' guards.
    certificate, key = await asyncio.to_thread(load_identity, connection.certificate, connection.private_key)
    if not (uri := application_uri(certificate)):
        raise LinkError(f"{connection.certificate} holds no application URI; make one with `tunegate cert create`")
    client.application_uri = uri
    if connection.user_certificate and connection.user_private_key:
        client.user_certificate, client.user_private_key = await asyncio.to_thread(
            load_identity, connection.user_certificate, connection.user_private_key
        )
    name, endpoint = _choose(await _endpoints(connection, certificate, key), connection)
    server = _trusted_certificate(endpoint, connection)
    _check_login(endpoint, connection)
    client.security_policy = POLICIES[name](server, certificate, key, endpoint.SecurityMode)
    client.uaclient.set_security(client.security_policy)


async def _endpoints(connection: OpcUaConnection, own: x509.Certificate, key: Any) -> list[ua.EndpointDescription]:
    """Some servers list them only on a secured channel, which needs their certificate beforehand."""
    try:
        if endpoints := await discover(connection.url, connection.timeout):
            return endpoints
    except ConnectionRefusedError:
        raise
    except (*TURNED_AWAY, TimeoutError):
        pass
    for server, name in product(_trusted(connection), [connection.policy] if connection.policy else POLICIES):
        client = new_client(connection.url, connection.timeout)
        client.security_policy = POLICIES[name](server, own, key, ua.MessageSecurityMode[connection.mode])
        client.uaclient.set_security(client.security_policy)
        with suppress(*TURNED_AWAY):
            return await client.connect_and_get_server_endpoints()
    raise LinkError(
        "the server refused to list its endpoints, with security and without; check that the certificate saved for "
        f"it is its own, and policy and mode; otherwise {_have_trusted(connection)}"
    )


def _password(connection: OpcUaConnection) -> str:
    if file := connection.password_file:
        raw = read_file(file, "put the password in that file")
        with suppress(UnicodeDecodeError):
            if password := raw.decode("utf-8-sig").rstrip("\r\n"):
                return password
        raise LinkError(f"{file} is empty or not UTF-8; put the password in it as one line")
    if password := os.environ.get(connection.password_env or "", ""):
        return password
    raise LinkError(f"the environment variable {connection.password_env} is not set; put the password in it")


def _choose(endpoints: list[ua.EndpointDescription], connection: OpcUaConnection) -> tuple[str, ua.EndpointDescription]:
    wanted = [connection.policy] if connection.policy else list(POLICIES)
    for name in wanted:
        with suppress(ua.UaError):
            return name, Client.find_endpoint(endpoints, ua.MessageSecurityMode[connection.mode], POLICIES[name].URI)
    raise LinkError(
        f"the server does not offer {' or '.join(wanted)} with {connection.mode}, only {describe(endpoints)}; "
        "enable it on the server, or change policy or mode"
    )


def _trusted(connection: OpcUaConnection) -> list[x509.Certificate]:
    if not (folder := connection.trust_folder):
        assert connection.server_certificate
        return [load_certificate(connection.server_certificate, PIN)]
    if not folder.is_dir():
        raise LinkError(f"trust_folder {folder} is not a folder; {PIN}")
    trusted = []
    for file in folder.iterdir():
        with suppress(LinkError):
            trusted.append(load_certificate(file, PIN))
    return trusted


def _trusted_certificate(endpoint: ua.EndpointDescription, connection: OpcUaConnection) -> x509.Certificate:
    if (shown := certificate_of(endpoint)) is None:
        raise LinkError("the server shows no certificate; give it one")
    if shown not in _trusted(connection):
        folder = connection.trust_folder
        where = f"in the trust folder {folder}" if folder else f"the one pinned in {connection.server_certificate}"
        raise LinkError(
            f"the server's certificate (SHA-256 {fingerprints(shown)['SHA-256']}) is not {where}; "
            f"it is new, or another machine is answering; {PIN}"
        )
    check_dates(shown, "the server's certificate", f"renew it on the server, {PIN}")
    return shown


def _logins(endpoint: ua.EndpointDescription) -> set[ua.UserTokenType]:
    return {token.TokenType for token in endpoint.UserIdentityTokens or []}


def _check_login(endpoint: ua.EndpointDescription, connection: OpcUaConnection) -> None:
    kinds = ua.UserTokenType
    wanted = (
        kinds.UserName if connection.user else kinds.Certificate if connection.user_certificate else kinds.Anonymous
    )
    if wanted not in (offered := _logins(endpoint)):
        raise LinkError(
            f"the server takes no {wanted.name} login, only {', '.join(sorted(kind.name for kind in offered))}; "
            "set user with password_env or password_file (UserName), or user_certificate (Certificate)"
        )


def _have_trusted(connection: OpcUaConnection) -> str:
    return f"it probably does not trust this gateway yet: add {connection.certificate} to its trusted certificates"


def _explain(status: str, connection: OpcUaConnection) -> str:
    if status in LOGIN_REFUSALS and connection.user:
        source = connection.password_file or connection.password_env
        remedy = f"it refused user {connection.user!r}: check the name, its rights, and the password in {source}"
    elif status in LOGIN_REFUSALS and connection.user_certificate:
        remedy = f"it refused the user: add {connection.user_certificate} to its user certificates"
    elif status in LOGIN_REFUSALS:
        remedy = "it refused an anonymous session: set user with password_env or password_file, or user_certificate"
    elif status.endswith("TimeInvalid"):
        remedy = f"by its clock {connection.certificate} is out of date: check the clocks of both machines"
    elif status.startswith("BadCertificate") or status == "BadSecurityChecksFailed":
        remedy = _have_trusted(connection)
    elif status == "BadTooManySessions":
        remedy = "close another client, or wait for an abandoned session to expire"
    else:
        remedy = "see its log for the reason"
    return f"the server answered {status}; {remedy}"
