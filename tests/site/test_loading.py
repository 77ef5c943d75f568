from pathlib import Path

import pytest
import tomli_w

from gateway.errors import InputError
from gateway.site.loading import bundled_folder, load_site, read_toml
from tests.support.sites import small_site, write_site


def changed(path, value):
    data = table = small_site()
    *parents, last = [int(part) if part.isdigit() else part for part in path.split(".")]
    for part in parents:
        table = table[part]
    if value is None:
        del table[last]
    else:
        table[last] = value
    return data


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("unit.0.loop.0.pv_limit", [0, 1], "unit[rig].loop[flow].pv_limit: unknown key; did you mean pv_limits?"),
        ("unit.0.loop.0.pv_limits", [70.0, 30.0], "loop[flow].pv_limits: must be [low, high]"),
        ("unit.0.loop.0.pv_limits", None, "loop[flow].pv_limits: is required"),
        ("unit.0.loop.0.setpoint_step", 99.0, "setpoint_step = 99 does not fit"),
        ("unit.0.loop.0.setpoint_step", float("nan"), "setpoint_step: should be a finite number"),
        ("unit.0.loop.0.setpoint_step", True, "setpoint_step: should be a valid number"),
        ("unit.0.loop.0.kp_range", [-1.0, 1.0], "kp_range crosses zero"),
        ("unit.0.loop.0.tags.load", None, "load_step needs tags.load"),
        ("unit.0.loop.0.tags.pv", {"address": 3}, "tag rig.flow.pv"),
        ("unit.0.tuning.style", "fast", "tuning.style: should be 'gentle', 'balanced' or 'tight', not 'fast'"),
        ("unit.0.tuning.limits", "no", "tuning.limits: should be a valid boolean"),
        ("unit.0.loop.0.goal", "surge", "loop[flow].goal: should be 'setpoint' or 'averaging', not 'surge'"),
        ("unit.0.loop.0.band", 5.0, 'loop[flow]: band and flow_change need goal = "averaging"'),
        ("unit.0.loop.0.band", 0.0, "loop[flow].band: should be greater than 0"),
        ("unit.0.loop.0.flow_change", -1.0, "loop[flow].flow_change: should be greater than 0"),
        ("unit.0.loop.0.flowchange", 1.0, "unknown key; did you mean flow_change?"),
        ("unit.0.sample", -1.0, "unit[rig].sample: should be greater than 0"),
        ("unit.0.hold", "ten minutes", "hold: 'ten minutes' is not a duration"),
        ("server.proposal_ttl", "7 days", "in ms, s, min, h or d"),
        ("server.write_window", 5, "(write_window is a key of another table)"),
        ("unit.0.limit", {"name": "header"}, "unit[rig].limit: should be a list; the heading"),
        ("unit.0.limit", [{"name": "header", "limits": 6}], "limit[header].limits: must be [low, high], not 6"),
        ("unit.0.limit", [{"name": "header", "limits": [2, 5, 6]}], "limits: must be [low, high], not [2, 5, 6]"),
        ("unit.0.limit", [{"name": "header", "tag": 40001}], "tag: write a Modbus address as { address = 40001 }"),
        ("unit.0.connection", "plc", "connection 'plc' is not one of: opcua, modbus"),
        ("unit.0.loop", [], "unit[rig].loop"),
        ("connection.modbus.port", 70000, "connection.modbus.port: should be less than"),
        ("connection.opcua.protocol", "OPCUA", "connection.opcua.protocol: 'OPCUA' is not one of: 'opcua', 'modbus'"),
        ("connection.opcua.protocol", None, "connection.opcua.protocol: is required"),
        ("time_unit", "days", "time_unit: should be"),
        ("version", 2, "needs a newer tunegate"),
        ("version", None, "version: is required"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(tmp_path, path, value, message):
    with pytest.raises(InputError) as caught:
        load_site(write_site(tmp_path / "mine.toml", changed(path, value)))
    assert str(caught.value).startswith(f"{tmp_path / 'mine.toml'}: ") and message in str(caught.value)


def test_the_aim_has_defaults_and_can_be_stated(tmp_path):
    data = small_site()
    unit = load_site(write_site(tmp_path / "s.toml", data)).units[0]
    assert (unit.tuning.style, unit.tuning.limits, unit.loops[0].goal) == ("balanced", True, "setpoint")
    data["unit"][0]["tuning"] = {"style": "tight", "limits": False}
    data["unit"][0]["loop"][0] |= {"goal": "averaging", "band": 8, "flow_change": 12.5}
    unit = load_site(write_site(tmp_path / "s.toml", data)).units[0]
    assert (unit.tuning.style, unit.tuning.limits) == ("tight", False)
    assert (unit.loops[0].goal, unit.loops[0].band, unit.loops[0].flow_change) == ("averaging", 8, 12.5)


def test_durations_may_carry_a_unit(tmp_path):
    site = load_site(write_site(tmp_path / "s.toml", changed("unit.0.hold", "1.5 min")))
    assert site.units[0].hold == 90


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_saved_on_windows_load(tmp_path, encoding):
    text = tomli_w.dumps(changed("unit.0.loop.0.pv_unit", "°C")).replace("\n", "\r\n")
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert load_site(tmp_path / "s.toml").units[0].loops[0].pv_unit == "°C"


@pytest.mark.parametrize(
    ("page", "name"), [("cp1252", "Kühler"), ("cp1252", "ä"), ("cp1252", "±°C"), ("cp1251", "Температура куба колонны")]
)
def test_a_guessed_code_page_is_announced(tmp_path, caplog, page, name):
    (tmp_path / "s.toml").write_bytes(f'name = "{name}"\r'.encode(page))
    assert read_toml(tmp_path / "s.toml") == {"name": name} and page in caplog.text


def test_valid_utf8_is_never_taken_for_a_code_page(tmp_path):
    (tmp_path / "s.toml").write_bytes('name = "кΩ"'.encode())
    assert read_toml(tmp_path / "s.toml") == {"name": "кΩ"}


def test_a_declared_code_page_is_used(tmp_path):
    (tmp_path / "s.toml").write_bytes('# coding: cp1250\nname = "Pieł"'.encode("cp1250"))
    assert read_toml(tmp_path / "s.toml") == {"name": "Pieł"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("name = “top”".encode(), "curly quotes"),
        (b"kp = 0,25", "decimal comma"),
        (rb'key = "C:\Users\key.pem"', "single quotes"),
        (rb'key = "C:\temp\new.pem"', "single quotes"),
        (rb'key = "certs\root.pem"', "single quotes"),
        ("kp =\u00a01".encode(), "no-break"),
        ("name = 'éé".encode() + b"\xe9'", "not valid UTF-8"),
    ],
)
def test_typing_slips_name_the_line_and_the_cure(tmp_path, line, message):
    (tmp_path / "s.toml").write_bytes(b"version = 1\n" + line + b"\n")
    with pytest.raises(InputError, match=f"(?s)line 2.*{message}"):
        read_toml(tmp_path / "s.toml")


def test_broken_and_missing_files_are_explained(tmp_path):
    (tmp_path / "s.toml").write_text("version = \n")
    with pytest.raises(InputError, match=r"not valid TOML.*line 1"):
        load_site(tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text("# version = 1\n")
    with pytest.raises(InputError, match="is empty"):
        load_site(tmp_path / "s.toml")
    with pytest.raises(InputError, match="cannot be read"):
        load_site(tmp_path / "evaporator.toml")


@pytest.mark.parametrize("path", sorted(bundled_folder().glob("*.toml")), ids=lambda path: path.stem)
def test_bundled_sites_load_from_any_folder(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_site(Path("config") / path.name) == load_site(Path(path.stem)) == load_site(path)
