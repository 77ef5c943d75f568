import asyncio
import copy
import time

import pytest

from gateway.errors import InputError
from gateway.links.registry import open_port
from plants_sim.errors import SetupError
from plants_sim.faults import Link
from plants_sim.points import Point
from plants_sim.servers.opcua import NodeEntry, serve_opcua
from plants_sim.servers.variables import Array, Scalar
from tests.plants_sim.rig import Rig, loop_of, quiet_site
from tests.support.ports import free_port


def modbus_only(data):
    del data["connection"]["opcua"]
    data["unit"][0]["connection"] = "modbus"
    return data


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        ({"plant": "kettle"}, "'kettle' is not one of: .*evaporator"),
        ({"plant": "evaporator"}, "element: this plant does not take it"),
        ({"plant": "evaporator", "element": [], "pv": None, "op": None}, "has 3 loops, but the unit has 2"),
        ({"options": {"speed": 1}}, "options.speed"),
        ({"element": []}, "at least one element"),
        ({"element": [{"pv": "flow", "op": "nope", "gain": 1}]}, "'nope' is not one of the loops"),
        ({"kp": [1]}, "kp: needs one value for each"),
        ({"ki": [[1, 0], [0]]}, "ki: needs one value for each"),
        ({"noise": [0, 0, 0]}, "noise: needs one value for each"),
        ({"kp": [[1, 1], [0, 1]]}, "no coupling"),
        ({"op": [40, 140]}, "'heat'.*outside op_limits"),
    ],
)
def test_a_wrong_simulator_is_named(simulator, message):
    with pytest.raises(InputError, match=rf"unit\[rig\].simulator: .*{message}"):
        Rig(quiet_site(2, **simulator))


def test_sample_must_be_whole_scans():
    data = quiet_site()
    data["unit"][0]["scan"] = 0.03
    with pytest.raises(InputError, match="multiple of scan"):
        Rig(data)


@pytest.mark.parametrize(
    ("name", "change"),
    [("modbus", {"host": "plc.invalid"}), ("opcua", {"url": "opc.tcp://plc.invalid:4840"})],
)
async def test_serves_only_on_loopback(name, change, monkeypatch):
    monkeypatch.setattr(asyncio.get_running_loop(), "create_server", None)
    data = quiet_site()
    data["connection"] = {name: data["connection"][name] | change}
    data["unit"][0]["connection"] = name
    with pytest.raises(InputError, match=f"connection.{name}: .*only on loopback"):
        await Rig(data).simulated.serve().__aenter__()


async def test_overlapping_registers_are_named():
    data = modbus_only(quiet_site())
    loop_of(data)["tags"]["sp"]["address"] = 1
    with pytest.raises(InputError, match=r"rig\.flow\.pv and rig\.flow\.sp overlap"):
        await Rig(data).simulated.serve().__aenter__()


async def test_a_shared_node_is_named():
    entries = [NodeEntry(name, Scalar(Point(float)), 2, "same") for name in "ab"]
    with pytest.raises(SetupError, match="a and b share a node"):
        await serve_opcua([("127.0.0.1", free_port())], lambda: entries, Link()).__aenter__()


def test_an_array_of_text_and_numbers_is_refused():
    with pytest.raises(SetupError, match="both text modes and numbers"):
        Array({0: Scalar(Point(float)), 1: Scalar(Point(float), ("Man", "Auto"))})


async def test_a_port_in_use_is_named():
    data = modbus_only(quiet_site())
    async with Rig(data).simulated.serve():
        with pytest.raises(InputError, match="cannot listen on port"):
            await Rig(data).simulated.serve().__aenter__()


async def test_units_share_a_connection_and_keep_their_own_time():
    data = modbus_only(quiet_site(noise=[0.1]))
    twin = copy.deepcopy(data["unit"][0]) | {"name": "twin"}
    for tags in (twin["tags"], twin["simulator"]["tags"], twin["loop"][0]["tags"]):
        for tag in tags.values():
            tag.update(address=tag["address"] + 100, node=tag["node"] + ".twin")
    data["unit"].append(twin)
    rig = Rig(data)
    async with rig.simulated.serve():
        port = open_port(rig.site.connections["modbus"], rig.site.signals_on("modbus"))
        await port.connect()
        await port.write("twin.step", 1)
        still, moved = await port.read(("rig.flow.op", "twin.flow.op"))
        await port.close()
    assert still.value == 40 != moved.value


async def test_a_free_running_unit_follows_the_wall_clock_and_ignores_steps():
    clock = [{"pv": "flow", "op": "flow", "gain": 1, "integrating": True}]
    rig = Rig(modbus_only(quiet_site(paced=False, mode="manual", element=clock)))
    rig["flow.op"] = 41
    assert rig.run(5, "flow.pv") == pytest.approx(50)
    start = time.monotonic()
    async with rig.simulated.serve():
        await asyncio.sleep(0.35)
        await asyncio.sleep(0.01)
    assert 0.2 <= rig["flow.pv"] - 50 <= time.monotonic() - start
