"""The OPC UA port against a plain asyncua server with a PLC's habits."""

import asyncio

import pytest
import pytest_asyncio
from asyncua import Server, ua
from asyncua.client.ua_client import UaClient

from gateway.links.opcua import port as opcua
from gateway.links.port import LinkError, WriteRefusedError
from gateway.links.registry import open_port
from gateway.site.opcua import OpcUaConnection
from gateway.site.tags import Tag
from tests.support.ports import free_port

in_module_loop = pytest.mark.asyncio(loop_scope="module")
VALUES = {"Int16": 1, "Boolean": False, "Float": 1.0, "Double": 1.0, "String": "text"}


def connection(**keys):
    return OpcUaConnection(
        **{"protocol": "opcua", "insecure": True, "url": f"opc.tcp://127.0.0.1:{free_port()}"} | keys
    )


async def add(server, name, value, kind="Double", uri="urn:plc"):
    node_id = ua.NodeId(name, await server.register_namespace(uri))
    node = await server.nodes.objects.add_variable(node_id, name, ua.Variant(value, ua.VariantType[kind]))
    await node.set_writable()
    return node


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server():
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{free_port()}")
    server.disable_clock()
    for kind, value in VALUES.items():
        await add(server, kind, value, kind)
    async with server:
        yield server


@pytest_asyncio.fixture(loop_scope="module")
async def connect(server):
    ports = []

    async def connect(*names, uri="urn:plc", **keys):
        tags = {name: Tag(node=f"nsu={uri};s={name}") for name in names}
        ports.append(open_port(connection(url=server.endpoint.geturl(), **keys), tags))
        await ports[-1].connect()
        return ports[-1]

    yield connect
    for port in ports:
        await port.close()


@pytest.fixture
def writes(monkeypatch):
    """The values sent. Seen at the client, since the server's decoder fills in a missing status."""
    seen, write = [], UaClient.write

    async def record(client, params):
        seen.extend(each.Value for each in params.NodesToWrite)
        return await write(client, params)

    monkeypatch.setattr(UaClient, "write", record)
    return seen


@in_module_loop
@pytest.mark.parametrize(("kind", "value", "held"), [("Int16", 6.7, 7), ("Boolean", 1, 1), ("Float", 3, 3)])
async def test_sends_the_value_alone_in_the_nodes_type(connect, writes, kind, value, held):
    port = await connect(kind)
    await port.write(kind, value)
    assert writes == [ua.DataValue(ua.Variant(held, ua.VariantType[kind]), StatusCode=None)]
    assert await port.read((kind,)) == [(held, None)]
    assert port.rounding(kind).nearest(value) == held


@in_module_loop
@pytest.mark.parametrize(("name", "value"), [("Int16", 40000), ("Float", 1e39), ("String", 1), ("nothing", 1)])
async def test_what_does_not_fit_is_never_sent(connect, writes, name, value):
    with pytest.raises(WriteRefusedError, match=name):
        await (await connect(name)).write(name, value)
    assert writes == []


@in_module_loop
async def test_only_good_numbers_are_readings(server, connect):
    stale, nan = await add(server, "stale", 4.0), await add(server, "nan", 4.0)
    names = ("stale", "nan", "String", "nothing", "Double")
    port = await connect(*names)
    await stale.write_value(ua.DataValue(4.0, ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)))
    await nan.write_value(float("nan"))
    assert [each.problem for each in await port.read(names)] == [
        "has status UncertainLastUsableValue",
        "holds nan, not a finite number",
        "holds a String, not a number",
        "has status BadNodeIdUnknown",
        None,
    ]


@in_module_loop
async def test_finds_nodes_that_appear_late(server, connect, monkeypatch):
    monkeypatch.setattr(opcua, "RESOLVE_AGAIN_SECONDS", 0)
    port = await connect("late", uri="urn:late")
    assert "no namespace urn:late" in (await port.read(("late",)))[0].problem
    await add(server, "late", 5.0, uri="urn:late")
    assert await port.read(("late",)) == [(5, None)]


@in_module_loop
async def test_a_missing_node_is_sought_without_reading_all_the_others(connect, monkeypatch):
    port, asked, read = await connect("Double", "Float", "Mistyped"), set(), UaClient.read

    async def record(client, params):
        asked.update(each.NodeId.Identifier for each in params.NodesToRead)
        return await read(client, params)

    monkeypatch.setattr(opcua, "RESOLVE_AGAIN_SECONDS", 0)
    monkeypatch.setattr(UaClient, "read", record)
    assert (await port.read(("Mistyped",)))[0].problem
    assert "Mistyped" in asked and not asked & {"Double", "Float"}


@in_module_loop
async def test_resolves_namespaces_on_every_connection(server, connect):
    await add(server, "kp", 1.0, uri="urn:one")
    await add(server, "kp", 2.0, uri="urn:two")
    port = await connect("kp", uri="urn:one")
    assert await port.read(("kp",)) == [(1, None)]
    *others, one, two = await server.get_namespace_array()
    await server.nodes.namespace_array.write_value([*others, two, one])
    await port.connect()
    assert await port.read(("kp",)) == [(2, None)]


@in_module_loop
@pytest.mark.parametrize(("ours", "theirs"), [(2, 0), (500, 2)])
async def test_reads_in_chunks_of_the_lower_limit(server, connect, monkeypatch, ours, theirs):
    limit = server.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    await limit.write_value(theirs, ua.VariantType.UInt32)
    sizes, read = [], server.iserver.attribute_service.read
    monkeypatch.setattr(
        server.iserver.attribute_service,
        "read",
        lambda each: sizes.append(len(each.NodesToRead)) or read(each),
    )
    names = ("Int16", "Float", "Double")
    readings = await (await connect(*names, max_nodes_per_read=ours)).read(names)
    assert [each.problem for each in readings] == [None] * 3
    assert max(sizes) == 2


@in_module_loop
@pytest.mark.parametrize(("delay", "status"), [(1.2, "Good"), (0, "BadTimeout")])
async def test_an_unconfirmed_write_is_sent_once_and_closes_the_link(server, connect, monkeypatch, delay, status):
    sent = []

    async def write(params, user):
        sent.append(params)
        await asyncio.sleep(delay)
        return [ua.StatusCode(getattr(ua.StatusCodes, status))]

    port = await connect("Double", timeout=0.5)
    monkeypatch.setattr(server.iserver.attribute_service, "write", write)
    with pytest.raises(LinkError, match=r"no answer in time|BadTimeout"):
        await port.write("Double", 2)
    assert not port.connected
    assert len(sent) == 1


@in_module_loop
async def test_a_dropped_connection_is_a_link_error(server, connect):
    port = await connect("Double")
    for transport in server.iserver.asyncio_transports:
        transport.abort()
    with pytest.raises(LinkError):
        await port.read(("Double",))
    assert not port.connected


def test_an_insecure_connection_has_to_be_asked_for():
    with pytest.raises(ValueError, match="insecure = true"):
        connection(insecure=False)


async def test_a_dead_server_is_named():
    dead = connection()
    with pytest.raises(LinkError, match=dead.url):
        await open_port(dead, {}).connect()


def test_text_identifiers_are_kept_verbatim():
    assert connection().locate(Tag(node='ns=3;s="DB 1"."K;p" ')) == (3, '"DB 1"."K;p" ')


@pytest.mark.parametrize("node", ["Kp", "ns=2", "ns=x;s=a", "ns=70000;s=a", "ns=2;i=-1", "ns=2;g=1", "ns=2;b=*"])
def test_a_wrong_node_id_is_named(node):
    with pytest.raises(ValueError, match=node[:4]):
        connection().check_tag(Tag(node=node))


@pytest.mark.parametrize("url", ["opc.tcp://", "opc.tcp://localhost:port", "opc.tcp://me:secret@localhost"])
def test_a_wrong_url_is_refused(url):
    with pytest.raises(ValueError, match="url"):
        connection(url=url)


@in_module_loop
async def test_a_server_that_ignores_index_ranges_keeps_the_rest_of_its_array(server):
    array = await add(server, "array", [1.0, 2.0, 3.0])
    tags = {name: Tag(node="nsu=urn:plc;s=array", index=index) for name, index in (("second", 1), ("beyond", 3))}
    port = open_port(connection(url=server.endpoint.geturl()), tags)
    await port.connect()
    await array.write_value([7.0, 2.0, 3.0])
    await port.write("second", 5)
    assert "has no index 3" in (await port.read(("beyond",)))[0].problem
    await port.close()
    assert await array.read_value() == [7, 5, 3]


@in_module_loop
async def test_a_password_goes_without_encryption_only_by_a_warned_choice(server, connect, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "secret")
    login, seen, manager = {"user": "olga", "password_env": "PLC_PASSWORD"}, [], server.iserver.user_manager
    get_user = manager.get_user
    monkeypatch.setattr(manager, "get_user", lambda *a, **k: seen.append(k) or get_user(*a, **k))
    with pytest.raises(ValueError, match="set allow_plain_password"):
        connection(**login)
    assert "without encryption" in connection(**login, allow_plain_password=True).warnings[0]
    assert await (await connect("Double", **login, allow_plain_password=True)).unwritable(("Double",)) == {}
    assert (seen[-1]["username"], seen[-1]["password"]) == ("olga", "secret")
