"""Modbus connections and tags as a site file gives them."""

from pathlib import Path

import pytest

from gateway.app.simulation.site import SimulatedSite
from gateway.engine.planning.drafting import Options
from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.errors import InputError
from gateway.links.registry import open_port
from gateway.methods.requests import Findings, Tune
from gateway.site.loading import parse_site
from gateway.site.tags import Tag
from gateway.store.store import Store
from gateway.tuning.robust.certificate import Certificate
from tests.support.ports import free_port
from tests.support.rig import route_to, scripted
from tests.support.sites import UNIT, small_site

SERIAL = {"framing": "serial", "device": "/nowhere/tty"}
CONVERTER = {"framing": "rtu_over_tcp", "host": "127.0.0.1", "port": free_port()}


def site_with(**connections):
    data = small_site(protocol="modbus")
    data["connection"] = {name: {"protocol": "modbus", "notation": "wire"} | keys for name, keys in connections.items()}
    return parse_site(data, Path("site.toml"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs host"),
        ({"framing": "serial"}, "needs device"),
        ({"device": "/nowhere/tty"}, 'device does not go with framing = "tcp"'),
        (SERIAL | {"host": "127.0.0.1"}, "host does not go with"),
        (CONVERTER | {"baud_rate": 9600}, "baud_rate does not go with"),
        (SERIAL | {"unit_id": 0}, "broadcast"),
        (CONVERTER | {"unit_id": 0}, "broadcast"),
    ],
)
def test_keys_must_suit_the_framing(keys, message):
    with pytest.raises(InputError, match=message):
        site_with(modbus=keys)


def test_the_devices_on_a_serial_line_need_one_speed():
    with pytest.raises(InputError, match="'modbus' and 'other' share a serial line, so need the same baud_rate"):
        site_with(modbus=SERIAL, other=SERIAL | {"device": "/nowhere/./tty", "unit_id": 2, "baud_rate": 9600})


@pytest.mark.parametrize("keys", [SERIAL, CONVERTER])
async def test_the_simulator_refuses_rtu(keys):
    with pytest.raises(InputError, match='serves only framing = "tcp"'):
        async with SimulatedSite(site_with(modbus=keys)).serve():
            pass


async def test_proposal_certificate_and_registers_hold_one_rounded_value(tmp_path, monkeypatch):
    def between_steps(task):
        return Findings((Tune((yield from route_to(task, kp=0.8137, ki=0.4071)), trial=False),))

    data = small_site(protocol="modbus")
    tags = data["unit"][0]["loop"][0]["tags"]
    tags["gain"].update(type="int16", scale=0.05)
    tags["reset"].update(type="int16", scale=0.03)
    site, store = parse_site(data, Path("site.toml")), Store(tmp_path)
    connection = site.connections["modbus"]
    port = open_port(connection, site.signals_on("modbus"))
    raw = open_port(connection, {role: Tag(address=tags[role]["address"], type="int16") for role in ("gain", "reset")})
    async with SimulatedSite(site).serve():
        gateway = Gateway(site, store, {"modbus": port}, InlineWorker)
        session = await gateway.plan(UNIT, "erin", Options(method=scripted(monkeypatch, between_steps)))
        await gateway.approve(session, "olga", gateway.record(session).plan_hash)
        await gateway.finished(session)
        await gateway.accept(session, "olga", gateway.record(session).proposal_hash)
        await gateway.finished(session)
        result, certificates = gateway.describe(session).to_json(), store.sessions.document(session, "certificates")
        await raw.connect()
        registers = [each.value for each in await raw.read(("gain", "reset"))]
        await raw.close()
        await gateway.close()
    store.close()

    assert result["outcome"] == "applied" and registers == [16, 14]
    rounded = (16 * 0.05, 14 * 0.03)
    assert (result["proposal"]["kp"][0][0], result["proposal"]["ki"][0][0]) == rounded
    proof = Certificate.from_json(certificates[0])
    assert proof.certified and proof.box.low.to_json() == proof.box.high.to_json() == result["proposal"]
