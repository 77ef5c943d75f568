import tomllib

import pytest

from gateway.app.demo.stage import stage_site
from gateway.errors import InputError
from gateway.site.blocks.expansion import expand_blocks
from gateway.site.loading import load_site, parse_site
from tests.support.docs import blocks
from tests.support.sites import small_site

HEAD = """version = 1
name = "plant"
time_unit = "s"
connection.plc = { protocol = "modbus", host = "127.0.0.1", notation = "modicon" }
"""
EXAMPLE = HEAD + next(each for each in blocks("docs/site-file.md", "toml") if "[block.pid]" in each)
WITH_FILE = EXAMPLE.replace("[block.pid]\n", '[block.pid]\nloops_file = "loops.csv"\n')


@pytest.fixture
def load(tmp_path):
    def load(text=WITH_FILE, sheet=None):
        (tmp_path / "site.toml").write_text(text, "utf-8")
        if sheet is not None:
            (tmp_path / "loops.csv").write_bytes(sheet if isinstance(sheet, bytes) else sheet.encode())
        return load_site(tmp_path / "site.toml")

    return load


def test_the_manuals_example_gives_each_loop_its_own_tags(load):
    units = {unit.name: unit for unit in load(sheet=blocks("docs/site-file.md", "csv")[0]).units}
    assert list(units) == ["FIC101", "FIC102", "drum", "FIC103", "reactor"]
    first, second = units["FIC101"].loops[0], units["FIC102"].loops[0]
    assert (first.tags.pv.address, first.tags.pv.scale, first.pv_limits) == (40001, 0.1, (30, 70))
    assert (second.tags.reset.address, second.tags.pv.scale, second.tags.pv.type) == (40017, 0.01, "int16")
    assert [loop.name for loop in units["drum"].loops] == ["LIC201", "PIC202"] and units["drum"].hold == 1200
    assert (units["reactor"].hold, units["reactor"].loops[0].pv_limits, units["FIC103"].hold) == (900, (120, 180), 120)


def test_a_unit_table_settles_what_its_loops_disagree_on(load):
    text = EXAMPLE + 'X = { base = 40101, unit = "drum", tags.interlock.address = "{base+8}" }\n'
    with pytest.raises(InputError, match=r"loops\.X: hold is '2 min', but '20 min' for another loop of unit 'drum'"):
        load(text)
    drum = load(text + '[[unit]]\nname = "drum"\nhold = 77\n').units[0]
    assert (drum.hold, len(drum.loops), drum.tags.interlock.address) == (77, 3, 40109)


def test_any_key_of_a_tag_can_be_relative(tmp_path):
    tag = {"node": "ns=2;i={base-1}", "new": {"address": "{base+3}"}, "index": "{base}", "bit": 3}
    data, _ = expand_blocks({"block": {"b": {"tags": {"pv": tag}, "loops": {"a": 7}}}}, tmp_path)
    assert data["unit"][0]["loop"][0]["tags"]["pv"] == {
        "node": "ns=2;i=6",
        "new": {"address": 10},
        "index": 7,
        "bit": 3,
    }


def test_a_block_means_what_its_written_out_unit_does_and_can_be_staged(tmp_path):
    data = small_site()
    (unit,) = [dict(each) for each in data["unit"]]
    loop = dict(unit.pop("loop")[0])
    entry = {loop.pop("name"): {"unit": unit.pop("name")}}
    block = unit | loop | {"tags": unit["tags"] | loop["tags"], "loops": entry}
    site = parse_site({key: data[key] for key in data if key != "unit"} | {"block": {"pid": block}}, tmp_path)
    assert site == parse_site(data, tmp_path)
    stage_site(site, tmp_path / "staged.toml", own_simulator=False)
    assert load_site(tmp_path / "staged.toml").units == site.units
    assert "block" not in tomllib.loads((tmp_path / "staged.toml").read_text())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("setpoint_step", "setpoint_stp", "block.pid.setpoint_stp: unknown key; did you mean setpoint_step?"),
        ('"1 s"', '"1 sec"', "block.pid.sample: '1 sec' is not a duration"),
        ("[5.0, 25.0]", "[25.0, 5.0]", "block.pid.loops.FIC102: pv_limits: must be [low, high]"),
        ("pv.scale = 0.01", "pv.scale = 'x'", "block.pid.loops.FIC102: tags.pv.scale: should be"),
        ('"{base+6}"', "6", "block.pid.tags.reset would be the same for every loop"),
        ("40011", "40001", "loops.FIC102: has the same base, and so the same tags, as block.pid.loops.FIC101"),
        ("= 40001", "= {}", "loops.FIC101: base is required"),
        ("= 40001", "= 'x'", "loops.FIC101: base must be a whole number"),
        ("= 40001", "= 20001", "block.pid.loops.FIC101: tag FIC101.FIC101."),
        ("[block.pid]", "[[block.pid]]", "block.pid: should be a table"),
    ],
)
def test_a_fault_is_named_once_where_it_was_written(load, old, new, message):
    with pytest.raises(InputError) as refusal:
        load(EXAMPLE.replace(old, new))
    assert message in str(refusal.value) and "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "sheet",
    [
        "name,base,pv_unit,setpoint_step,hold\n007,40101,°C,1.5,2.5 min\n",
        "Loops;;\r\n\r\n Name ;BASE;PV unit;Setpoint step;Hold;\r\n;;;;\r\n007 ; 40101;°C;1,5;2,5 min;\r\n".encode(
            "cp1252"
        ),
        "name\tbase\tpv_unit\tsetpoint_step\thold\n007\t40101\t°C\t1,5\t150\n".encode("utf-16"),
        '\ufeffsep=,\n"name","base","pv_unit","setpoint_step","hold"\n"007","40101","°C","1,5","150"\n# end\n',
    ],
)
def test_a_spreadsheet_is_read_however_it_was_saved(load, sheet):
    unit = load(sheet=sheet).units[-1]
    loop = unit.loops[0]
    assert (loop.name, loop.tags.sp.address, loop.pv_unit, loop.setpoint_step, unit.hold) == (
        "007",
        40102,
        "°C",
        1.5,
        150,
    )


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        (None, "loops.csv cannot be read"),
        ("tag,base\nA,40101\n", "loops.csv: has no header row"),
        ("name,base\n\n,40101\n", "loops.csv: line 3: name is empty"),
        ("name,base,hold\nA,40101,20,5\n", "line 2: '5' is under no heading"),
        ("name;base;hold\nA;40101;1,500\n", "line 2: hold: '1,500' may hold a decimal mark"),
        ("name,base,pv_limits_low\nA,40101,3\n", "line 2: pv_limits needs a value under each"),
        ("name,base,action\nA,40101,up\n", "loops.csv: line 2 (A): action: should be"),
        ("name,base,unit\nA,40101,Drum.\n", "line 2 (A): unit 'Drum.' is nearly 'drum'"),
        ('name,base,description\nA,40101,"2 inch\nB,40111,x\n', "line 2: a quote is not closed"),
        ("name,base\nA,40101\nTotal,40201\n", "line 3: 'Total' looks like a row of totals"),
        ("name,base\nFIC101,40101\n", "line 2 (FIC101): has the same name as block.pid.loops.FIC101"),
    ],
)
def test_a_fault_in_a_spreadsheet_names_its_row(load, sheet, message):
    with pytest.raises(InputError) as refusal:
        load(sheet=sheet)
    assert message in str(refusal.value)


def test_loops_may_own_different_bits_of_one_word(load):
    text = WITH_FILE.split("[block.pid.loops]")[0]
    text = text.replace('mode = { address = "{base+3}", type = "int16" }', "mode = { address = 40900, bit = 0 }")
    header = "name,base,tags.mode.address,tags.mode.bit\n"
    units = load(text, header + "A,40001,40900,0\nB,40011,40900,1\n").units
    assert [unit.loops[0].tags.mode.bit_numbers for unit in units] == [range(1), range(1, 2)]
    with pytest.raises(InputError, match=r"line 3 \(B\).*would be the same for every loop"):
        load(text, header + "A,40001,,0\nB,40011,,\n")


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("gbk", "再沸器温度"),
        ("gbk", "蒸汽压力"),
        ("gbk", "液位 压力 温度"),
        ("gbk", "液位"),
        ("cp932", "冷却水ポンプ出口の温度"),
        ("cp1251", "Температура куба"),
        ("cp1252", "«État» ¼ m³"),
        ("utf-8", "µΩ λ"),
    ],
)
def test_a_short_spreadsheet_in_a_code_page(load, page, text):
    assert load(sheet=f"name,base,description\nA,40101,{text}\n".encode(page)).units[-1].loops[0].description == text


@pytest.mark.parametrize(
    ("page", "text"),
    [
        *(("gbk", text) for text in ("流量", "阀", "℃", "进料流量", "塔顶温度", "泵 Kühler", "丙酯泵")),
        ("cp950", "反應器"),
        ("cp1251", "т/ч"),
    ],
)
def test_a_doubtful_code_page_is_refused_where_it_matters(load, page, text):
    sheet = f"name,base,description\nA,40101,{text}\n".encode(page)
    with pytest.raises(InputError, match=r"loops\.csv: line 2: the encoding of .* CSV UTF-8"):
        load(sheet=sheet)
    assert load(sheet=sheet.replace(b"description", b"# notes")).units[-1].name == "A"


@pytest.mark.parametrize("written", [False, True], ids=["by a placeholder", "by a loop written out"])
def test_a_fed_loop_keeps_its_own_hold(tmp_path, written):
    blocks = {"flow": {"loops": {"A_flow": {"unit": "A", "hold": 5}}}}
    if written:
        data = {"block": blocks, "unit": [{"name": "A", "hold": 60, "loop": [{"name": "A", "feeds": "A_flow"}]}]}
    else:
        data = {"block": {"level": {"feeds": "{name}_flow", "hold": 60, "loops": {"A": {}}}} | blocks}
    (unit,) = expand_blocks(data, tmp_path)[0]["unit"]
    assert (unit["hold"], unit["loop"][1].get("hold")) == (60, 5)
