"""The Modbus port against a device that answers with literal bytes."""

import asyncio
import os
import termios
from contextlib import asynccontextmanager, suppress
from inspect import isawaitable

import pytest

from gateway.links.port import LinkError, WriteRefusedError
from gateway.links.registry import open_port
from gateway.site.modbus import ModbusConnection
from gateway.site.tags import Tag
from tests.support.modbus_devices import FRAMINGS, modbus_device
from tests.support.ports import free_port
from tests.support.rig import until

TAGS = {name: Tag(address=at, type="int16") for at, name in enumerate("abc")}
TAGS |= {"wide": Tag(address=9), "coil": Tag(address=0, area="coil")}


@pytest.fixture(params=FRAMINGS)
def framing(request):
    return request.param


@asynccontextmanager
async def device(framing, answer, answering_unit=None, **keys):
    """Yields a connected port and the requests seen. `answer` maps a request to a reply or None, in hex."""
    requests = []

    async def respond(unit, request):
        requests.append((unit, request.hex()))
        reply = answer(request.hex())
        return answering_unit or unit, bytes.fromhex((await reply if isawaitable(reply) else reply) or "")

    async with modbus_device(framing, respond) as reach:
        port = open_port(ModbusConnection(**reach | keys), TAGS)
        await port.connect()
        yield port, requests
        await port.close()


@pytest.mark.parametrize(("framing", "unit"), [("tcp", 0), ("tcp", 255), ("rtu_over_tcp", 255), ("serial", 1)])
@pytest.mark.parametrize(("function", "sent"), [(6, "060000fffe"), (16, "100000000102fffe")])
async def test_unit_and_write_function_are_settable(framing, unit, function, sent):
    async with device(framing, lambda request: request[:10], unit_id=unit, write_function=function) as (
        port,
        requests,
    ):
        await port.write("a", -2)
    assert requests == [(unit, sent)]


async def test_never_splits_a_value_over_function_6(
    framing,
):
    async with device(framing, str, write_function=6) as (port, requests):
        with pytest.raises(WriteRefusedError, match="half-written"):
            await port.write("wide", 1)
    assert requests == []


@pytest.mark.parametrize(
    ("reply", "unit"),
    [
        (None, 1),
        ("1000010001", 1),
        ("1000000002", 1),
        ("0600000007", 1),
        ("1000000001", 2),
        ("9004", 1),
        ("900b", 1),
    ],
    ids=["silent", "other address", "other count", "other function", "other unit", "failure", "gateway"],
)
async def test_an_unconfirmed_write_is_sent_once_and_closes_the_link(framing, reply, unit):
    async with device(framing, lambda _: reply, unit, timeout=0.05) as (port, requests):
        with pytest.raises(LinkError):
            await port.write("a", 7)
        assert not port.connected
        with pytest.raises(LinkError, match="not connected"):
            await port.write("a", 7)
        await port.connect()
        await until(lambda: requests)
        await asyncio.sleep(0.01)
    assert requests == [(1, "1000000001020007")]


async def test_a_bad_register_does_not_spoil_its_neighbours(
    framing,
):
    replies = {"0300000001": "03020005", "0300020001": "0302ffff"}
    async with device(framing, lambda request: replies.get(request, "8302")) as (port, _):
        a, b, c = await port.read(("a", "b", "c"))
    assert (a, c) == ((5, None), (-1, None))
    assert "illegal data address" in b.problem


@pytest.mark.parametrize(("reply", "message"), [("03020005", "but got 1"), ("830b", "check unit_id")])
async def test_a_short_or_missing_reply_is_a_link_error(framing, reply, message):
    async with device(framing, lambda _: reply) as (port, _):
        with pytest.raises(LinkError, match=message):
            await port.read(("a", "b"))


@pytest.mark.parametrize(("signal", "reply"), [("a", "0600000002"), ("coil", "0500000000")])
async def test_an_echo_of_another_value_is_a_link_error(framing, signal, reply):
    async with device(framing, lambda _: reply, write_function=6) as (port, _):
        with pytest.raises(LinkError, match="does not match"):
            await port.write(signal, 1)


@pytest.mark.parametrize("held_for", [1, 2], ids=["until the next request", "past a second time-out"])
async def test_a_late_reply_is_never_taken_for_a_later_one(framing, held_for):
    release = asyncio.Event()

    async def own_address(request):
        await release.wait()
        return "0302" + request[2:6] if request.startswith("03") else f"8{request[1]}01"

    async with device(framing, own_address, timeout=0.1) as (port, _):
        for _ in range(held_for):
            with pytest.raises(LinkError, match="in time"):
                await port.read(("b",))
            await port.connect()
        asyncio.get_running_loop().call_later(0.02, release.set)
        readings = []
        for signal in "cacaca":
            try:
                readings += [(signal, each.value) for each in await port.read((signal,))]
            except LinkError:
                await port.connect()
    assert set(readings) == {("a", 0), ("c", 2)}


async def test_a_device_that_ignores_probes_is_used_again_in_the_end(monkeypatch):
    monkeypatch.setattr("gateway.links.modbus.line.LOST_AFTER_TIMEOUTS", 3)
    async with device("serial", {"0300000001": "03020005"}.get, timeout=0.05) as (port, _):
        with pytest.raises(LinkError):
            await port.read(("b",))
        for _ in range(10):
            await port.connect()
            with suppress(LinkError):
                assert await port.read(("a",)) == [(5, None)]
                return
    pytest.fail("the device was never read again")


async def test_the_serial_line_is_set_up_as_asked():
    async with modbus_device("serial", None) as reach:
        port = open_port(ModbusConnection(**reach | {"baud_rate": 9600, "stop_bits": 2}), TAGS)
        await port.connect()
        line = os.open(reach["device"], os.O_RDONLY | os.O_NOCTTY)
        _, _, control, _, speed, *_ = termios.tcgetattr(line)
        os.close(line)
        with pytest.raises(LinkError, match="no other program holds it"):
            await open_port(ModbusConnection(**reach), TAGS).connect()
        await port.close()
    assert speed == termios.B9600 and control & termios.CSTOPB


async def test_a_dead_device_is_named(tmp_path):
    number, missing = free_port(), str(tmp_path / "tty")
    for name, keys in (
        (number, {"host": "127.0.0.1", "port": number}),
        (missing, {"framing": "serial", "device": missing}),
    ):
        with pytest.raises(LinkError, match=f"{name}: cannot connect"):
            await open_port(ModbusConnection(protocol="modbus", notation="wire", **keys), TAGS).connect()


@pytest.mark.parametrize("offered", [True, False])
async def test_a_bit_is_written_by_mask_or_else_into_a_fresh_reading(framing, offered):
    requests = []

    async def respond(unit, request):
        requests.append(request.hex())
        return unit, {22: request if offered else b"\x96\x01", 3: b"\x03\x02\x80\x01", 16: request[:5]}[request[0]]

    async with modbus_device(framing, respond) as reach:
        port = open_port(ModbusConnection(**reach), {"mode": Tag(address=5, type="int16", bit=4, bits=2)})
        await port.connect()
        await port.write("mode", 2)
        await port.close()
    assert requests == ["160005ffcf0020"] + ([] if offered else ["0300050001", "1000050001028021"])


async def test_unit_ids_share_a_line_with_a_pause_and_outlive_a_dead_one(framing):
    times, lines = [], {}

    async def respond(unit, request):
        times.append(asyncio.get_running_loop().time())
        return unit, b"" if unit == 3 else bytes([3, 2, 0, unit])

    async with modbus_device(framing, respond) as reach:
        keys = reach | {"timeout": 0.2, "pause": 0.02}
        *live, dead = ports = [open_port(ModbusConnection(**keys, unit_id=n), TAGS, lines) for n in (1, 2, 3)]
        for port in ports:
            await port.connect()
        with pytest.raises(LinkError):
            await dead.read(("a",))
        assert await asyncio.gather(*(port.read(("a",)) for port in live)) == [[(1, None)], [(2, None)]]
        for port in ports:
            await port.close()
    assert times[2] - times[1] >= 0.019
