"""The real ports against each fault."""

import asyncio
import time
from contextlib import nullcontext, suppress

import pytest
import pytest_asyncio
from asyncua import Client, ua

from gateway.links.port import LinkError, WriteRefusedError
from gateway.links.registry import open_port
from tests.plants_sim.rig import Rig, loop_of, node
from tests.support.rig import until
from tests.support.sites import small_site

pytestmark = pytest.mark.asyncio(loop_scope="module")
GAIN, PV = "rig.flow.gain", "rig.flow.pv"
on_networks = pytest.mark.parametrize("protocol", ["opcua", "modbus"], indirect=True)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def rig():
    data = small_site()
    loop_of(data)["tags"]["mode_target"] = {"node": node("flow.mode_target"), "address": 900, "type": "int16"}
    for connection in data["connection"].values():
        connection["timeout"] = 0.4
    rig = Rig(data)
    async with rig.simulated.serve():
        yield rig


@pytest.fixture(params=["memory", "opcua", "modbus"])
def protocol(request):
    return request.param


def new_port(rig, protocol):
    if protocol == "memory":
        return rig.simulated.port()
    return open_port(rig.site.connections[protocol], rig.unit.signals())


async def mend(port):
    """Reconnects until the gain reads well. Returns the problems that it had on the way."""
    problems, deadline = set(), time.monotonic() + 30
    while time.monotonic() < deadline:
        with suppress(LinkError):
            await port.connect()
            (reading,) = await port.read((GAIN,))
            if not reading.problem:
                return problems
            problems.add(reading.problem)
        await asyncio.sleep(0.03)
    pytest.fail(f"the port never recovered: {problems}")


@pytest_asyncio.fixture(loop_scope="module")
async def port(rig, protocol):
    rig["flow.gain"] = 0.25
    port = new_port(rig, protocol)
    await mend(port)
    rig.simulated.writes.clear()
    yield port
    rig.simulated.clear_faults()
    await port.close()


async def test_dropped_replies_end_after_their_duration(rig, port):
    rig.simulated.inject("rig", "dropped_replies", duration=0.3)
    with pytest.raises(LinkError):
        await port.read((PV,))
    await mend(port)


@on_networks
async def test_a_late_reply_is_not_taken_for_the_next_one(rig, port):
    rig.simulated.inject("rig", "late_replies", value=0.5)
    with pytest.raises(LinkError):
        await port.read((PV,))
    rig.simulated.clear_faults()
    await mend(port)
    assert await port.read((GAIN,)) == [(0.25, None)]


@pytest.mark.parametrize(
    ("kind", "error", "at_once", "after_scan"),
    [
        ("refused_writes", WriteRefusedError, 0.25, 0.25),
        ("unanswered_writes", LinkError, 0.7, 0.7),
        ("clamped_writes", None, 0.475, 0.475),
        ("overwritten_writes", None, 0.7, 0.475),
        ("half_applied_writes", None, 0.69921875, 0.69921875),
    ],
)
async def test_a_spoilt_write_is_sent_once_and_shows_on_reading(rig, port, kind, error, at_once, after_scan):
    fault = rig.simulated.inject("rig", kind, signal="flow.gain")
    await port.write("rig.flow.sp", 50.0)
    with pytest.raises(error) if error else nullcontext():
        await port.write(GAIN, 0.7)
    await mend(port)
    assert (await port.read((GAIN,)))[0].value == pytest.approx(at_once)
    rig.run(1)
    assert (await port.read((GAIN,)))[0].value == pytest.approx(after_scan)
    assert list(rig.simulated.writes) == [("rig.flow.sp", 50.0), (GAIN, pytest.approx(0.7))] and fault.hits == 1


async def test_a_delayed_write_lands_after_its_client_has_given_up(rig, port, monkeypatch):
    landed = []
    monkeypatch.setattr(rig.simulated, "on_landed", lambda *write: landed.append((*write, rig["flow.gain"])))
    rig.simulated.inject("rig", "delayed_writes", value=1.5)
    with pytest.raises(LinkError):
        await port.write(GAIN, 0.5)
    rig.simulated.clear_faults()
    assert rig["flow.gain"] == 0.25 and not landed and rig.simulated.writes_in_flight == 1
    await until(lambda: not rig.simulated.writes_in_flight)
    assert landed == [(GAIN, 0.5, 0.5)]


async def test_a_cache_hides_a_write_until_it_is_refreshed(rig, port):
    rig.simulated.inject("rig", "cached_reads", value=1.0)
    await port.write(GAIN, 0.5)
    assert await port.read((GAIN,)) == [(0.25, None)] and rig["flow.gain"] == 0.5
    await asyncio.sleep(1.0)
    rig["flow.gain"] = 0.75
    assert await port.read((GAIN,)) == [(0.5, None)]


async def test_a_late_mode_follows_its_target(rig, port):
    modes = ("rig.flow.mode_target", "rig.flow.mode")
    rig["flow.mode_target"] = 1
    rig.simulated.inject("rig", "late_mode", value=0.7)
    await port.write(modes[0], 0)
    assert await port.read(modes) == [(0, None), (1, None)]
    await until(lambda: rig["flow.mode"] == 0)
    await port.write(modes[0], 1)
    rig["flow.mode_target"] = 1
    assert await port.read(modes) == [(1, None), (1, None)]


async def test_the_plant_runs_on_through_an_outage_that_no_write_crosses(rig, port):
    pv = rig["flow.pv"]
    rig.simulated.inject("rig", "outage", duration=60)
    with pytest.raises(LinkError):
        await port.write(GAIN, 0.5)
    with pytest.raises(LinkError):
        await port.connect()
        await port.read((PV,))
    await until(lambda: rig["flow.pv"] != pv)
    rig.simulated.clear_faults()
    await mend(port)
    assert rig["flow.gain"] == 0.25 and not rig.simulated.writes


async def test_bad_quality_spoils_only_its_own_signal(rig, port):
    rig.simulated.inject("rig", "bad_quality")
    pv, sp = await port.read((PV, "rig.flow.sp"))
    assert pv.problem and sp == (50.0, None)


async def test_a_frozen_value_looks_good(rig, port):
    rig.simulated.inject("rig", "frozen_values")
    (first,) = await port.read((PV,))
    rig.run(3)
    assert await port.read((PV,)) == [(first.value, None)] and rig["flow.pv"] != first.value


@on_networks
async def test_a_write_finds_its_tag_after_a_restart(rig, port):
    rig.simulated.inject("rig", "restart", duration=0.1, value=0.6)
    await asyncio.sleep(0.02)
    with pytest.raises(LinkError):
        await port.read((PV,))
    assert await mend(port), "the tags were known at once"
    await port.write(GAIN, 0.5)
    assert rig["flow.gain"] == 0.5


@on_networks
async def test_reads_keep_to_a_limit(rig, port):
    fault, signals = rig.simulated.inject("rig", "read_limit", value=4), tuple(rig.unit.signals())
    # An OPC UA port learns the limit when it connects.
    with suppress(LinkError):
        await port.read(signals)
    await mend(port)
    assert [each.value for each in await port.read(signals)] == pytest.approx(list(map(rig.simulated.read, signals)))
    assert fault.hits


@on_networks
async def test_a_closed_port_frees_its_session(rig, protocol, port):
    rig.simulated.inject("rig", "session_limit", value=1)
    second = new_port(rig, protocol)
    with pytest.raises(LinkError):
        await second.connect()
        await second.read((PV,))
    await port.close()
    await mend(second)
    await second.close()


@pytest.mark.parametrize("protocol", ["opcua"], indirect=True)
async def test_opcua_is_strict_and_renumbers_its_namespaces(rig, port):
    url = rig.site.connections["opcua"].url
    async with Client(url) as client:
        index = await client.get_namespace_index("urn:tunegate:sim")
        gain = client.get_node(f"ns={index};s=flow.gain")
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await gain.write_value(0.5, ua.VariantType.Float)
        with pytest.raises(ua.uaerrors.BadTypeMismatch):
            await gain.write_value(ua.DataValue(ua.Variant(0.5, ua.VariantType.Double)))
    assert rig["flow.gain"] == 0.25 and list(rig.simulated.writes) == [(GAIN, 0.5)] * 2
    rig.simulated.inject("rig", "restart", duration=0.01)
    await asyncio.sleep(0.02)
    await mend(port)
    async with Client(url) as client:
        assert await client.get_namespace_index("urn:tunegate:sim") == index + 1
        with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
            await client.get_node(gain.nodeid).read_value()
