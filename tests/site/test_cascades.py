import copy
from pathlib import Path

import pytest

from gateway.errors import InputError
from gateway.site.block_form import BlockForm
from gateway.site.cascades import setpoint_line
from gateway.site.loading import load_site, parse_site
from tests.support.cascades import cascade_site
from tests.support.sites import write_site


def unit_with(flow=(), heat=(), third=None):
    data = cascade_site()
    loops = data["unit"][0]["loop"]
    if third:
        loops.append(copy.deepcopy(loops[1]) | {"name": "level"} | third)
    loops[0].update(flow)
    loops[1].update(heat)
    return parse_site(data, Path("site.toml")).units[0]


def test_cascades_come_innermost_first():
    assert unit_with().cascades == ((1, 0),)
    chain = unit_with(heat={"feeds": "level"}, third={"feeds": "flow", "form": {"cascade": 2}})
    assert chain.cascades == ((2, 0), (1, 2))


def test_a_scaled_output_spans_the_inner_transmitter():
    flow, heat = unit_with({"pv_span": [20, 220]}, {"feed_scaling": "span", "op_span": [4, 20]}).loops
    slope, offset = setpoint_line(heat, flow)
    assert (4 * slope + offset, 20 * slope + offset) == (20, 220)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"heat": {"feeds": "flo"}}, "'flo' is not one of its unit's loops: flow, heat"),
        ({"heat": {"feeds": "heat"}}, "circle: heat feeds heat"),
        ({"flow": {"feeds": "heat"}}, "circle: flow feeds heat feeds flow"),
        ({"third": {"feeds": "flow"}}, "'heat' and 'level' both feed 'flow'"),
        ({"flow": {"form": {}}}, "needs form.cascade"),
        ({"flow": {"form": {"cascade": True}}}, "auto and cascade need different mode codes"),
        ({"flow": {"form": {"cascade": "CAS"}}}, "cascade must be text if auto and manual are"),
        ({"heat": {"feed_scaling": "span"}}, "needs its op_span"),
        ({"flow": {"feed_scaling": "span"}}, "feed_scaling needs feeds"),
    ],
)
def test_a_cascade_that_cannot_be_is_refused(change, complaint):
    with pytest.raises(InputError, match=complaint):
        unit_with(**change)


def test_mode_codes():
    assert BlockForm.model_validate("deltav-standard").cascade_code == 32
    assert BlockForm.model_validate({"preset": "deltav-standard", "auto": 32}).cascade_code is None
    text = BlockForm(auto="AUT", manual="MAN", cascade="CAS", initialising="IMAN")
    assert [text.named_modes[code] for code in (text.cascade_code, text.initialising_code)] == ["CAS", "IMAN"]


def test_a_spreadsheet_can_name_a_cascade_of_numbered_loops(tmp_path):
    (tmp_path / "loops.csv").write_text("name,unit,base,feeds\n101,heater,0,102\n102,heater,20,\n")
    roles = ("pv", "sp", "op", "mode", "gain", "reset")
    block = {"connection": "modbus", "sample": 1, "hold": 60, "pv_limits": [0, 100], "op_limits": [0, 100]}
    block |= {"form": {"cascade": 2}, "loops_file": "loops.csv"}
    block["tags"] = {role: {"address": f"{{base+{2 * i}}}"} for i, role in enumerate(roles)}
    data = cascade_site() | {"unit": [], "block": {"pid": block}}
    assert load_site(write_site(tmp_path / "site.toml", data)).units[0].cascades == ((0, 1),)
