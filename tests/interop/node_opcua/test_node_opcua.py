"""A controller that we did not write: node-opcua, with encryption and a password."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from gateway.links.opcua.certificates import fingerprints, load_certificate
from gateway.links.port import LinkError
from gateway.links.registry import open_port
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag
from tests.support.ports import free_port
from tests.support.processes import Deployment, tunegate, tunegate_json, wait_for

pytestmark = pytest.mark.interop
PASSWORD = "c0rrect hörse"
NAMES = {"pv": "PV", "sp": "SP", "op": "OP", "mode": "Mode", "gain": "PB", "reset": "Tn"}
NODES = {role: f'nsu=urn:example:cooler;s="DB 1"."{name}"' for role, name in NAMES.items()}


def events(folder, kind):
    lines = (folder / "node.log").read_text().splitlines()
    return [json.loads(line) for line in lines if line.startswith(f'{{"event":"{kind}"')]


@contextmanager
def controller(folder, port):
    command = ["node", Path(__file__).with_name("server.js"), str(port), folder / "node"]
    options = {"stdin": subprocess.PIPE, "stderr": subprocess.STDOUT, "env": os.environ | {"PLC_PASSWORD": PASSWORD}}
    with (folder / "node.log").open("w") as log, subprocess.Popen(command, stdout=log, **options) as node:
        wait_for(lambda: events(folder, "ready") or node.poll() is not None)
        assert node.poll() is None, (folder / "node.log").read_text()
        yield Path(events(folder, "ready")[0]["certificate"])


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    """The controller's folder and a connection to it, set up by the commands as a user would."""
    folder, port = tmp_path_factory.mktemp("plc"), free_port()
    url, pinned = f"opc.tcp://127.0.0.1:{port}", folder / "server.der"
    for name in ("known", "stranger"):
        assert tunegate("cert", "create", folder / name).returncode == 0
    trusted = folder / "node/applications/trusted/certs"
    trusted.mkdir(parents=True)
    shutil.copy(folder / "known/client.der", trusted)
    with controller(folder, port) as certificate:
        digits = fingerprints(load_certificate(certificate, ""))["SHA-256"]
        done = tunegate("cert", "pin", url, "--fingerprint", digits, "--out", pinned)
        assert done.returncode == 0, done.stderr
        keys = {"protocol": "opcua", "url": url, "user": "tunegate", "password_env": "PLC_PASSWORD"}
        yield folder, keys | identity(folder / "known") | {"server_certificate": str(pinned)}


@pytest.fixture(autouse=True)
def password(monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)


def identity(folder):
    return {"certificate": str(folder / "client.der"), "private_key": str(folder / "client-key.pem")}


async def connect(keys):
    port = open_port(OpcUaConnection(**keys), {})
    await port.connect()
    assert port.connected
    await port.close()


def site_data(connection):
    form = {"structure": "ideal", "proportional": "band", "time_unit": "min", "scaling": "span"}
    loop = {
        "name": "temperature",
        "pv_limits": [60.0, 100.0],
        "pv_span": [0.0, 200.0],
        "op_limits": [0.0, 100.0],
        "form": form | {"auto": 16, "manual": 8},
        "action": "direct",
        "setpoint_step": 4.0,
        "tags": NODES,
    }
    unit = {"name": "cooler", "connection": "plc", "sample": 0.05, "hold": 6.0, "tuning": {"budget": 3}, "loop": [loop]}
    site = {"version": 1, "name": "interop", "time_unit": "s", "server": {"port": free_port()}}
    return site | {"connection": {"plc": connection}, "unit": [unit]}


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
async def test_each_policy(plc, policy):
    await connect(plc[1] | {"policy": policy})


async def test_refusals_are_explained(plc, monkeypatch):
    folder, keys = plc
    with pytest.raises(LinkError, match=r"does not trust this gateway.*stranger"):
        await connect(keys | identity(folder / "stranger"))
    with pytest.raises(LinkError, match="remove insecure = true"):
        await connect({"protocol": "opcua", "url": keys["url"], "insecure": True})
    monkeypatch.setenv("PLC_PASSWORD", "wrong")
    with pytest.raises(LinkError, match="password in PLC_PASSWORD"):
        await connect(keys)


async def test_elements_members_and_text(plc):
    node = "nsu=urn:example:cooler;s="
    tags = {f"element{k}": Tag(node=f"{node}Array", index=k) for k in range(3)}
    tags |= {name: Tag(node=f"{node}Structure", member=name) for name in ("Low", "High")}
    tags["mode"] = Tag(node=f"{node}Text").holding(("MAN", "AUTO"))
    port = open_port(OpcUaConnection(**plc[1]), tags)
    await port.connect()
    assert await port.read(tuple(tags)) == [(value, None) for value in (1, 2, 3, 1, 2, 1)]
    for signal, value in {"element1": 7, "High": 9, "mode": 0}.items():
        await port.write(signal, value)
    assert await port.read(tuple(tags)) == [(value, None) for value in (1, 7, 3, 1, 9, 0)]
    assert port.text("mode") == "MAN"
    await port.close()


def test_a_whole_session(plc, tmp_path):
    folder, connection = plc

    def held():
        found = {each["node"]: each["value"] for each in tunegate_json("browse", site.file)["variables"]}
        return {role: found[NODES[role]] for role in ("sp", "mode", "gain", "reset")}

    with Deployment(tmp_path, site_data(connection)) as site:
        original = held()
        site.start("serve")
        session = site.begin("cooler")
        proposed = site.ended(session)
        assert proposed["outcome"] == "proposed", proposed["reason"]
        assert held() == pytest.approx(original)
        assert site.run("accept", session, "--hash", proposed["proposal_hash"])["outcome"] == "applied"
        accepted, audit = held(), site.api("/audit")

    kp, ki = (proposed["proposal"][key][0][0] for key in ("kp", "ki"))
    band, minutes = 100 / (-kp * 200 / 100), kp / ki / 60
    assert accepted == pytest.approx(original | {"gain": band, "reset": minutes}, rel=1e-5)
    assert accepted != pytest.approx(original, rel=0.01)
    assert {write["name"] for write in events(folder, "write")} == {"SP", "PB", "Tn"}
    kept = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()] + [json.dumps(audit).encode()]
    for spelling in (PASSWORD, json.dumps(PASSWORD).strip('"')):
        assert not any(spelling.encode() in content for content in kept)
