import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.links.modbus.codec import Field, plan_reads
from gateway.site.modbus import STRUCT_CODES, ModbusConnection
from gateway.site.tags import Tag
from plants_sim.servers.registers import Layout


def connection(**keys):
    return ModbusConnection(**{"protocol": "modbus", "host": "127.0.0.1", "notation": "wire"} | keys)


def field(**keys):
    return Field(connection(), Tag(**{"address": 0} | keys))


@pytest.mark.parametrize(
    ("kind", "order", "value", "registers"),
    [
        ("float32", "ABCD", 123456.0, [0x47F1, 0x2000]),
        ("float32", "CDAB", 123456.0, [0x2000, 0x47F1]),
        ("float32", "BADC", 123456.0, [0xF147, 0x0020]),
        ("float32", "DCBA", 123456.0, [0x0020, 0xF147]),
        ("float64", "ABCD", 0.1, [0x3FB9, 0x9999, 0x9999, 0x999A]),
        ("float64", "CDAB", 0.1, [0x999A, 0x9999, 0x9999, 0x3FB9]),
        ("int16", "CDAB", -2, [0xFFFE]),
        ("uint16", "BADC", 0x1234, [0x3412]),
        ("int32", "CDAB", -2, [0xFFFE, 0xFFFF]),
        ("uint32", "DCBA", 0xA1B2C3D4, [0xD4C3, 0xB2A1]),
    ],
)
def test_literal_registers_in_gateway_and_simulator(kind, order, value, registers):
    ours, theirs = field(type=kind, order=order), Layout(kind, order)
    assert ours.encode(value) == list(theirs.to_registers(value)) == registers
    assert ours.decode(registers).value == theirs.from_registers(registers) == value


@settings(derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(list(STRUCT_CODES)),
    order=st.sampled_from(["ABCD", "CDAB", "BADC", "DCBA"]),
    raw=st.floats(1, 32000),
    scale=st.sampled_from([1, 0.01, -0.5, 100 / 27648]),
    offset=st.sampled_from([0, -25, 4]),
)
def test_any_value_survives_to_within_its_type(kind, order, raw, scale, offset):
    ours = field(type=kind, order=order, scale=scale, offset=offset)
    registers = ours.encode(raw * scale + offset)
    held = Layout(kind, order).from_registers(registers)
    assert held == pytest.approx(raw, abs=0.5001 if "int" in kind else 0.002)
    assert ours.decode(registers).value == pytest.approx(held * scale + offset)


def test_scaled_integers_round_and_refuse_what_does_not_fit():
    scaled = field(type="int16", scale=-0.1, offset=5)
    rounding = scaled.number.rounding()
    assert (rounding.low, rounding.high) == pytest.approx((-3271.7, 3281.8))
    assert scaled.decode(scaled.encode(1.234)).value == pytest.approx(rounding.nearest(1.234))
    for value in (3281.9, -3271.8, 1e308):
        with pytest.raises(ValueError, match="does not fit"):
            scaled.encode(value)


@pytest.mark.parametrize("registers", [[0x7FC0, 0], [0x7F80, 0]])
def test_nan_and_infinity_are_problems_that_point_at_the_byte_order(registers):
    problem = field().decode(registers).problem
    assert "not a finite number" in problem and "byte order" in problem


def test_reads_merge_only_neighbours_and_never_split_a_value():
    fields = [field(address=each) for each in [*range(0, 130, 2), 131]] + [field(address=133, area="input")]
    spans = [(each.area, each.start, each.stop) for each in plan_reads(fields[::-1])]
    assert spans == [("holding", 0, 124), ("holding", 124, 130), ("holding", 131, 133), ("input", 133, 135)]


@pytest.mark.parametrize(
    ("number", "area", "start"),
    [
        (1, "coil", 0),
        (10002, "discrete", 1),
        (30001, "input", 0),
        (40001, "holding", 0),
        (412346, "holding", 12345),
    ],
)
def test_modicon_notation(number, area, start):
    assert connection(notation="modicon").locate(Tag(address=number))[:2] == (area, start)


@pytest.mark.parametrize(
    ("keys", "tag", "message"),
    [
        ({"notation": "modicon"}, {"address": 40000}, "not in modicon notation"),
        ({"notation": "modicon"}, {"address": 20001}, "not in modicon notation"),
        ({"notation": "modicon"}, {"address": 30001, "area": "holding"}, "lies in the input area"),
        ({}, {"address": 65535}, "past the end"),
        ({}, {"node": "ns=2;i=1"}, "has no address"),
    ],
)
def test_impossible_addresses_are_named(keys, tag, message):
    with pytest.raises(ValueError, match=message):
        connection(**keys).check_tag(Tag(**tag))


@pytest.mark.parametrize(("tag", "message"), [({}, "half-written"), ({"area": "input"}, "cannot be written")])
def test_some_tags_can_be_read_but_not_written(tag, message):
    device, tag = connection(write_function=6), Tag(address=0, **tag)
    device.check_tag(tag)
    with pytest.raises(ValueError, match=message):
        device.check_tag(tag, written=True)
