"""The web server on a real socket."""

import asyncio
import ssl

import httpx
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from gateway.app.daemon import serve_web
from gateway.cli.http import Connection
from gateway.errors import CommandFailedError, InputError
from gateway.links.opcua.certificates import create_identity
from gateway.site.loading import load_site
from tests.support.sites import small_site, write_site


def tls_site(folder):
    data = small_site()
    data["server"] |= {"tls_certificate": str(folder / "web.pem"), "tls_key": str(folder / "web.key")}
    return data


async def test_tls(rigs, tmp_path):
    certificate, key = create_identity("urn:test", "localhost", 1)
    (trusted := tmp_path / "web.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (tmp_path / "web.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    rig, stop = rigs(tls_site(tmp_path)), asyncio.Event()
    rig.store.accounts.add("olga", "operator", "test")
    token, link = (rig.store.accounts.issue_token("olga", "test", kind=kind) for kind in ("api", "link"))
    url = f"https://localhost:{rig.site.server.port}"

    def visit():
        assert Connection(url, token, trusted).call("GET", "/units")[0]["name"] == "rig"
        with pytest.raises(CommandFailedError, match="--ca-file"):
            Connection(url, token).call("GET", "/units")
        with pytest.raises(CommandFailedError, match="no tunegate daemon"):
            Connection(url.replace("https", "http"), token).call("GET", "/units")
        with httpx.Client(base_url=url, verify=ssl.create_default_context(cafile=trusted), trust_env=False) as http:
            assert "Secure" in http.get(f"/login/once?code={link}").headers["set-cookie"].split("; ")
            assert http.post("/api/v1/sessions", content=iter([b" " * 1024] * 65)).status_code == 413

    serving = asyncio.create_task(serve_web(rig.gateway, stop))
    await asyncio.sleep(0)
    try:
        await asyncio.to_thread(visit)
    finally:
        stop.set()
        await serving


async def test_the_daemon_refuses_a_network_without_tls_and_a_missing_certificate(rigs, tmp_path):
    (stop := asyncio.Event()).set()
    with pytest.raises(InputError, match="needs tls_certificate"):
        await serve_web(rigs(small_site() | {"server": {"host": "0.0.0.0", "port": 0}}).gateway, stop)
    with pytest.raises(InputError, match=r"web\.pem"):
        await serve_web(rigs(tls_site(tmp_path)).gateway, stop)


def test_the_client_sends_no_token_in_the_clear():
    with pytest.raises(InputError, match="https"):
        Connection("http://site.invalid", "token")


def test_the_files_come_as_a_pair_beside_the_site_file(tmp_path):
    data = small_site() | {"server": {"tls_key": "web.key"}}
    with pytest.raises(InputError, match="needs both"):
        load_site(write_site(tmp_path / "site.toml", data))
    data["server"]["tls_certificate"] = "web.pem"
    assert load_site(write_site(tmp_path / "site.toml", data)).server.tls_key == tmp_path / "web.key"
