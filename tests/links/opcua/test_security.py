"""Secured sessions, and the commands that set them up, against an asyncua server."""

import asyncio
import json
import shutil
from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.common.connection import SecureConnection
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.uacrypto import pem_from_key
from typer.testing import CliRunner

from gateway.cli.main import app
from gateway.errors import InputError
from gateway.links.opcua import security as opcua_security
from gateway.links.opcua.certificates import create_identity, der, fingerprints
from gateway.links.port import LinkError
from gateway.links.registry import open_port
from gateway.site.loading import parse_site
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag
from tests.support.ports import free_port
from tests.support.sites import small_site

in_module_loop = pytest.mark.asyncio(loop_scope="module")
PASSWORD = "s3cret wörd"
KP = 'nsu=urn:plc%3B1;s="DB 1"."Kp"'
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
NO_PASSWORD = {"user": None, "password_env": None}


def identity(name, prefix=""):
    return {f"{prefix}certificate": f"{name}.der", f"{prefix}private_key": f"{name}.pem"}


def connection(folder, url="opc.tcp://127.0.0.1:1", **changes):
    keys = {"protocol": "opcua", "url": url, "server_certificate": "server.der"} | identity("client")
    keys |= {"user": "olga", "password_env": "PLC_PASSWORD"} | changes
    given = {key: value for key, value in keys.items() if value is not None}
    return OpcUaConnection.model_validate(given, context={"folder": folder})


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plc(tmp_path_factory):
    folder, made, logins = tmp_path_factory.mktemp("pki"), {}, []
    for name, days in {"server": 1, "client": 1, "user": 1, "stranger": 1, "expired": -0.5}.items():
        made[name], key = create_identity(f"urn:{name}", "localhost", days)
        (folder / f"{name}.der").write_bytes(der(made[name]))
        (folder / f"{name}.pem").write_bytes(pem_from_key(key))
    (folder / "password").write_text(f"{PASSWORD}\r\n", encoding="utf-8")
    (folder / "empty").mkdir()

    def get_user(_, username=None, password=None, certificate=None):
        logins.append(username)
        known = (username, password) == ("olga", PASSWORD) or certificate == der(made["user"])
        return User(role=UserRole.User) if known else None

    async def validate(certificate, description):
        if certificate == made["stranger"]:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
        if description.ApplicationUri != "urn:client" and certificate == made["client"]:
            raise ServiceError(ua.StatusCodes.BadCertificateUriInvalid)

    server = Server(user_manager=SimpleNamespace(get_user=get_user))
    await server.init()
    server.set_endpoint(url := f"opc.tcp://127.0.0.1:{free_port()}")
    server.disable_clock()
    server.set_security_policy([ua.SecurityPolicyType[f"{name}_SignAndEncrypt"] for name in POLICIES])
    server.set_identity_tokens([ua.UserNameIdentityToken, ua.X509IdentityToken])
    server.set_certificate_validator(validate)
    await server.load_certificate(folder / "server.der")
    await server.load_private_key(folder / "server.pem")
    index = await server.register_namespace("urn:plc;1")
    block = await server.nodes.objects.add_object(index, "DB 1")
    gain = await block.add_variable(ua.NodeId('"DB 1"."Kp"', index), "Kp", 1.5, ua.VariantType.Float)
    await gain.set_writable()
    await block.add_variable(index, "Broken", float("nan"))
    async with server:
        yield SimpleNamespace(folder=folder, url=url, logins=logins, digits=fingerprints(made["server"]))


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    monkeypatch.setenv("WRONG", f"not {PASSWORD}")


async def run(*arguments):
    return await asyncio.to_thread(CliRunner().invoke, app, list(map(str, arguments)))


@in_module_loop
@pytest.mark.parametrize(
    "keys",
    [
        {"policy": POLICIES[0]},
        {"policy": POLICIES[1], "password_env": None, "password_file": "password"},
        {"policy": POLICIES[2], "server_certificate": None, "trust_folder": "."},
        NO_PASSWORD | identity("user", "user_"),
    ],
)
async def test_a_secured_session_reads(plc, keys):
    port = open_port(connection(plc.folder, plc.url, **keys), {"kp": Tag(node=KP)})
    await port.connect()
    assert await port.read(("kp",)) == [(1.5, None)]
    await port.close()


@in_module_loop
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (identity("stranger"), "does not trust this gateway yet: add .*stranger.der"),
        (identity("expired"), "expired.der expired on .*cert create"),
        (identity("missing"), "missing.der cannot be read.*cert create"),
        ({"private_key": "user.pem"}, "not the RSA key of"),
        ({"private_key": "password"}, "not a PEM or DER private key"),
        ({"server_certificate": "stranger.der"}, "not the one pinned.*cert pin"),
        ({"server_certificate": "missing.der"}, "cannot be read.*cert pin"),
        ({"server_certificate": None, "trust_folder": "empty"}, "not in the trust folder"),
        ({"password_env": "WRONG"}, "refused user 'olga'.*password in WRONG"),
        ({"password_env": "UNSET"}, "UNSET is not set"),
        (NO_PASSWORD, "no Anonymous login, only Certificate, UserName"),
        (NO_PASSWORD | identity("stranger", "user_"), "stranger.der to its user certificates"),
        (NO_PASSWORD | {"mode": "Sign"}, "does not offer .* with Sign, only Basic256Sha256 with SignAndEncrypt"),
    ],
)
async def test_a_failure_names_its_cause_and_remedy(plc, keys, message):
    wrong = connection(plc.folder, plc.url, **keys)
    with pytest.raises(LinkError, match=message) as caught:
        await open_port(wrong, {}).connect()
    assert PASSWORD not in f"{caught.value} {wrong!r}"


@in_module_loop
async def test_a_pinned_certificate_may_not_be_expired(plc, monkeypatch):
    endpoints = await opcua_security.discover(plc.url, 4)
    for endpoint in endpoints:
        endpoint.ServerCertificate = (plc.folder / "expired.der").read_bytes()
    monkeypatch.setattr(opcua_security, "discover", AsyncMock(return_value=endpoints))
    with pytest.raises(LinkError, match=r"server's certificate expired on .*renew it"):
        await open_port(connection(plc.folder, plc.url, server_certificate="expired.der"), {}).connect()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"insecure": True}, "cannot go with .*password_env"),
        ({"mode": "Sign"}, "travel in clear"),
        ({"server_certificate": None}, "either server_certificate or trust_folder"),
        ({"password_env": None}, "exactly one of"),
        ({"password_env": PASSWORD}, "must name an environment variable"),
        ({"password": PASSWORD}, "unknown key; did you mean password_"),
    ],
)
def test_an_unsafe_connection_is_refused_on_loading(tmp_path, keys, message):
    data = small_site()
    table = connection(tmp_path).model_dump(mode="json", exclude_unset=True) | keys
    data["connection"]["opcua"] = {key: value for key, value in table.items() if value is not None}
    with pytest.raises(InputError, match=message) as caught:
        parse_site(data, tmp_path / "site.toml")
    assert PASSWORD not in str(caught.value)


@in_module_loop
async def test_from_init_to_browse(plc, tmp_path):
    site, pinned = tmp_path / "site.toml", tmp_path / "pki/server.der"
    await run("init", site)
    site.write_text(site.read_text().replace("opc.tcp://plc.example:4840", plc.url).replace('"tunegate"', '"olga"'))
    await run("cert", "create", tmp_path / "pki")
    assert plc.digits["SHA-256"] in (await run("cert", "show", site)).stdout
    assert "nothing was saved" in str((await run("cert", "pin", site, "--fingerprint", "0" * 64)).exception)
    assert not pinned.exists()
    assert (await run("cert", "pin", site, "--fingerprint", plc.digits["SHA-1"].lower())).exit_code == 0
    listing = json.loads((await run("browse", site, "--filter", "db 1", "--json")).stdout)
    gain, broken = listing["variables"]
    assert gain == {"path": "DB 1/Kp", "node": KP, "type": "Float", "value": 1.5, "problem": None, "writable": True}
    assert (broken["value"], broken["writable"], listing["cut_short"]) == ("nan", False, None)
    assert "more than 1 variables" in (await run("browse", site, "--limit", 1)).stdout
    assert "below depth 1" in (await run("browse", site, "--depth", 1)).stdout


@in_module_loop
async def test_a_refused_password_is_not_tried_again_while_the_partner_is_down(plc):
    keys = {"password_env": "WRONG", "standby_url": f"opc.tcp://127.0.0.1:{free_port()}"}
    port, logins = open_port(connection(plc.folder, plc.url, **keys), {}), len(plc.logins)
    for _ in range(2):
        with pytest.raises(LinkError, match="refused user"):
            await port.connect()
    assert len(plc.logins) == logins + 1


@in_module_loop
async def test_browsing_a_url(plc, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(plc.folder, tmp_path / "here"))
    assert "--insecure" in str((await run("browse", plc.url)).exception)
    assert "remove insecure" in str((await run("browse", plc.url, "--insecure")).exception)
    options = "--certificate client.der --private-key client.pem --server-certificate server.der --user olga"
    assert KP in (await run("browse", plc.url, *options.split(), "--password-env", "PLC_PASSWORD")).stdout


@in_module_loop
async def test_a_server_that_lists_its_endpoints_only_on_a_secured_channel(plc, monkeypatch):
    select, refused = SecureConnection.select_policy, []

    def secured_only(channel, uri, *others):
        if uri.endswith("#None"):
            refused.append(uri)
            raise ua.UaError("BadSecurityPolicyRejected")
        select(channel, uri, *others)

    monkeypatch.setattr(SecureConnection, "select_policy", secured_only)
    port = open_port(connection(plc.folder, plc.url, timeout=2.0), {"kp": Tag(node=KP)})
    await port.connect()
    assert refused and await port.read(("kp",)) == [(1.5, None)]
    await port.close()
