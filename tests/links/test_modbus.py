"""The Modbus port against a device that answers with literal bytes."""

import asyncio
import struct
from contextlib import asynccontextmanager, suppress

import pytest

from gateway.links.port import LinkError, WriteRefusedError
from gateway.links.registry import open_port
from gateway.site.modbus import ModbusConnection
from gateway.site.tags import Tag
from tests.support.sites import free_port

TAGS = {name: Tag(address=at, type="int16") for at, name in enumerate("abc")} | {"wide": Tag(address=9)}


def port_at(number, **keys):
    keys = {"protocol": "modbus", "host": "127.0.0.1", "port": number, "notation": "wire"} | keys
    return open_port(ModbusConnection(**keys), TAGS)


@asynccontextmanager
async def device(answer, answering_unit=None, **keys):
    """Yields a connected port and the requests seen. `answer` maps a request to a reply or None, in hex."""
    requests = []

    async def talk(reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                requests.append((unit, (await reader.readexactly(length - 1)).hex()))
                if reply := bytes.fromhex(answer(requests[-1][1]) or ""):
                    writer.write(struct.pack(">HHHB", number, 0, len(reply) + 1, answering_unit or unit) + reply)
        writer.close()

    async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
        port = port_at(server.sockets[0].getsockname()[1], **keys)
        await port.connect()
        yield port, requests
        await port.close()


@pytest.mark.parametrize("unit", [0, 1, 255])
@pytest.mark.parametrize(("function", "sent"), [(6, "060000fffe"), (16, "100000000102fffe")])
async def test_unit_and_write_function_are_settable(unit, function, sent):
    async with device(lambda request: request[:10], unit_id=unit, write_function=function) as (
        port,
        requests,
    ):
        await port.write("a", -2)
    assert requests == [(unit, sent)]


async def test_never_splits_a_value_over_function_6():
    async with device(str, write_function=6) as (port, requests):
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
async def test_an_unconfirmed_write_is_sent_once_and_closes_the_link(reply, unit):
    async with device(lambda _: reply, unit, timeout=0.1) as (port, requests):
        with pytest.raises(LinkError):
            await port.write("a", 7)
        assert not port.connected
        with pytest.raises(LinkError, match="not connected"):
            await port.write("a", 7)
    assert requests == [(1, "1000000001020007")]


async def test_a_bad_register_does_not_spoil_its_neighbours():
    replies = {"0300000001": "03020005", "0300020001": "0302ffff"}
    async with device(lambda request: replies.get(request, "8302")) as (port, _):
        a, b, c = await port.read(("a", "b", "c"))
    assert (a, c) == ((5, None), (-1, None))
    assert "illegal data address" in b.problem


@pytest.mark.parametrize(("reply", "message"), [("03020005", "but got 1"), ("830b", "check unit_id")])
async def test_a_short_or_missing_reply_is_a_link_error(reply, message):
    async with device(lambda _: reply) as (port, _):
        with pytest.raises(LinkError, match=message):
            await port.read(("a", "b"))


async def test_a_dead_device_is_named():
    number = free_port()
    with pytest.raises(LinkError, match=f"{number}: cannot connect"):
        await port_at(number).connect()
