"""What every port must do, against one simulator that is served on both protocols and every framing."""

import asyncio
import math
from contextlib import AsyncExitStack
from pathlib import Path

import pytest
import pytest_asyncio

from gateway.app.simulation.site import SimulatedSite
from gateway.links.port import LinkError, WriteRefusedError
from gateway.links.registry import open_port
from gateway.site.loading import parse_site
from gateway.site.modbus import ModbusConnection
from tests.support.modbus_devices import FRAMINGS, forwarding_to, modbus_device
from tests.support.sites import small_site

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.fixture(scope="module")
def site():
    data = small_site(2)
    tags = data["unit"][0]["loop"][0]["tags"]
    tags["pv"].update(area="input", order="DCBA", node='ns=3;s="DB 1"."P;V"')
    tags["sp"].update(type="int16", scale=0.01, offset=10, node="ns=2;i=7")
    tags["mode"].update(area="coil", node="ns=2;g=09087e75-8e5e-499b-954f-f2a9603db28a")
    tags["gain"].update(type="float64", order="CDAB", address=200, node="ns=2;b=S3A=")
    data["unit"][0]["tags"]["interlock"]["area"] = "discrete"
    return parse_site(data, Path("site.toml"))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def simulated(site):
    simulated = SimulatedSite(site)
    async with simulated.serve():
        yield simulated


@pytest_asyncio.fixture(params=["memory", "opcua", *FRAMINGS], loop_scope="module")
async def port(request, site, simulated):
    async with AsyncExitStack() as stack:
        connection = site.connections["opcua" if request.param == "opcua" else "modbus"]
        if request.param in ("rtu_over_tcp", "serial"):
            forward = await stack.enter_async_context(forwarding_to(*connection.endpoint))
            connection = ModbusConnection(**await stack.enter_async_context(modbus_device(request.param, forward)))
        port = simulated.port() if request.param == "memory" else open_port(connection, site.units[0].signals())
        assert not port.connected
        await port.connect()
        yield port
        await port.close()


async def test_reads_every_signal_in_the_order_asked(port, site, simulated):
    simulated.write("rig.interlock", 1 - simulated.read("rig.interlock"))
    signals = (*reversed(site.units[0].signals()), "rig.flow.pv")
    readings = await port.read(signals)
    assert [each.problem for each in readings] == [None] * len(signals)
    assert [each.value for each in readings] == pytest.approx([simulated.read(each) for each in signals])
    assert await port.read(("rig.identity",)) == [(7468, None)]
    assert await port.read(()) == []


@pytest.mark.parametrize(
    ("signal", "values"),
    [
        ("flow.sp", (51.237, 50)),
        ("flow.gain", (0.3, 0.25)),
        ("heat.reset", (-0.1, -0.15)),
        ("flow.mode", (0, 1)),
    ],
)
async def test_a_write_arrives_as_the_rounding_says(port, simulated, signal, values):
    signal = f"rig.{signal}"
    rounding = port.rounding(signal)
    for value in values:
        await port.write(signal, value)
        (reading,) = await port.read((signal,))
        assert rounding.same(reading.value, value)
        assert rounding.same(simulated.read(signal), rounding.nearest(value))


async def test_only_a_new_step_advances_the_plant(port):
    step, before = await port.read(("rig.step", "rig.flow.pv"))
    await port.write("rig.step", step.value)
    assert await port.read(("rig.flow.pv",)) == [before]
    await port.write("rig.step", step.value + 1)
    assert await port.read(("rig.flow.pv",)) != [before]


@pytest.mark.parametrize(
    ("signal", "value"),
    [
        ("flow.pv", 1),
        ("identity", 1),
        ("heat.op", 45),
        ("heat.mode", 9),
        ("heat.mode", 1e300),
        ("heat.gain", math.nan),
        ("flow.sp", math.inf),
    ],
)
async def test_a_refused_write_changes_nothing_and_keeps_the_link(port, signal, value):
    signal = f"rig.{signal}"
    before = await port.read((signal,))
    with pytest.raises(WriteRefusedError, match=signal):
        await port.write(signal, value)
    assert await port.read((signal,)) == before


async def test_stays_closed_until_connected_again_and_leaves_no_task(port):
    await port.close()
    await port.close()
    assert not port.connected
    with pytest.raises(LinkError, match="not connected"):
        await port.read(("rig.identity",))
    with pytest.raises(LinkError, match="not connected"):
        await port.write("rig.flow.sp", 50)
    assert not [task for task in asyncio.all_tasks() if "Client." in repr(task)]
    await port.connect()
    assert port.connected
    assert await port.read(("rig.identity",)) == [(7468, None)]


async def test_tasks_may_share_it(port, site, simulated):
    signals = list(site.units[0].signals())
    readings = await asyncio.gather(*(port.read((each,)) for each in signals))
    assert [each.value for (each,) in readings] == pytest.approx([simulated.read(each) for each in signals])


async def test_a_cancellation_is_never_lost_and_keeps_the_link(port):
    async def poll():
        for _ in range(200):
            await port.read(("rig.flow.pv",))
            await asyncio.sleep(0)

    for turns in range(1, 20):
        task = asyncio.create_task(poll())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert await port.read(("rig.identity",)) == [(7468, None)]
