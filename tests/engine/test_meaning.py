"""Rules 13 and 14: a session belongs to one controller and one meaning of its tags, and needs no other unit."""

import copy
import math
from datetime import timedelta
from pathlib import Path

import pytest

from gateway.engine.meaning import shared_tags
from gateway.engine.planning.inspection import inspect
from gateway.engine.writing import acceptance
from gateway.errors import RefusedError
from gateway.links.port import Reading
from gateway.site.loading import parse_site
from gateway.store.database import now
from tests.support.rig import scripted, until
from tests.support.scripts import in_trial, propose, trial
from tests.support.sites import small_site

EDITS = {
    "scale": lambda data: data["unit"][0]["loop"][0]["tags"]["gain"].update(scale=10.0),
    "address": lambda data: data["unit"][0]["loop"][0]["tags"]["gain"].update(address=300),
    "port": lambda data: data["connection"]["modbus"].update(port=1502),
    "unit id": lambda data: data["connection"]["modbus"].update(unit_id=7),
    "byte order": lambda data: data["connection"]["modbus"].update(order="CDAB"),
    "mode codes": lambda data: data["unit"][0]["loop"][0].update(form={"auto": 0, "manual": 1}),
    "form": lambda data: data["unit"][0]["loop"][0].update(form={"structure": "ideal"}),
    "mode target": lambda data: data["unit"][0]["loop"][0]["tags"].update(mode_target={"address": 300}),
    "removed": lambda data: data["unit"].pop(0),
}


def two_units():
    data = small_site(protocol="modbus")
    other = copy.deepcopy(data["unit"][0]) | {"name": "other"}
    for tags in (other["tags"], other["simulator"]["tags"], other["loop"][0]["tags"]):
        for tag in tags.values():
            tag.update(address=tag["address"] + 100, node=f"{tag['node']}.other")
    data["unit"].append(other)
    return data


def spoil(signal):
    def on_read(readings):
        if signal in readings:
            readings[signal] = Reading(math.nan, "bad quality")

    return on_read


async def restart_with(rig, data, edit=None):
    await rig.crash()
    data = copy.deepcopy(data)
    if edit:
        edit(data)
    rig.site = parse_site(data, Path("edited.toml"))
    rig.start()


async def crashed_in_two_trials(rigs, monkeypatch, edit):
    rig, method = rigs(data := two_units()), scripted(monkeypatch, trial)
    other, _ = await rig.begin("other", method=method), await rig.begin(method=method)
    await until(lambda: rig["flow.load"] and rig.plant.read("other.flow.load"))
    await restart_with(rig, data, edit)
    await rig.gateway.finished(other)
    return rig, data


@pytest.mark.parametrize("edit", EDITS)
async def test_an_edited_unit_gets_no_write_and_an_alarm_until_the_edit_is_undone(rigs, monkeypatch, edit):
    rig, data = await crashed_in_two_trials(rigs, monkeypatch, EDITS[edit])
    assert not [signal for signal, _ in rig.port.writes if signal.startswith("rig.")]
    assert (
        "rig.flow.sp (Modbus 2) was 50, the gateway wrote 52"
        in rig.gateway.describe(rig.session).to_json()["progress"]["alarm"]
    )
    if edit not in ("port", "unit id", "byte order"):
        assert rig.plant.read("other.flow.gain") == 0.25 and [each.unit for each in rig.gateway.alarms()] == ["rig"]
    await restart_with(rig, data)
    await until(lambda: not rig.gateway.jobs)
    assert rig.held() == rig.original and rig.gateway.alarms() == []


async def test_an_operator_can_take_over_a_unit_that_cannot_be_restored(rigs, monkeypatch):
    rig, _ = await crashed_in_two_trials(rigs, monkeypatch, EDITS["scale"])
    with pytest.raises(RefusedError, match="has not been restored"):
        await rig.plan()
    rig.gateway.acknowledge(rig.session, "olga", "set by hand")
    session = rig.gateway.describe(rig.session).to_json()
    assert session["state"] == "aborted" and "rig.flow.gain" in [each["signal"] for each in session["acknowledged"]]
    assert rig.gateway.alarms() == [] and rig["flow.sp"] == 52 and rig.events("acknowledged")[0]["actor"] == "olga"


async def test_a_new_name_does_not_free_a_unit_that_is_not_restored(rigs, monkeypatch):
    rig, method = rigs(data := two_units()), scripted(monkeypatch, trial)
    await rig.crash_after(3, method=method)
    await restart_with(rig, data, lambda data: data["unit"][0].update(name="renamed"))
    with pytest.raises(RefusedError, match=r"Modbus \d+ has not been restored from session 1"):
        await rig.plan("renamed")
    assert (await rig.run(unit="other", method=method))["outcome"] == "unchanged"


async def test_a_unit_that_cannot_be_locked_at_a_restart_gets_no_write(rigs, monkeypatch, tmp_path):
    data, method = small_site(), scripted(monkeypatch, trial)
    rig, rival = rigs(data, locks=tmp_path), rigs(data, locks=tmp_path)
    await rig.crash_after(3, method=method)
    await rival.begin(method=method)
    rig.start()
    await rival.end()
    assert "cannot be locked" in rig.gateway.alarms()[0].text and rig.port.writes == []


async def test_a_harmless_edit_does_not_hold_up_the_restore(rigs, monkeypatch):
    rig, _ = await crashed_in_two_trials(rigs, monkeypatch, lambda data: data["connection"]["modbus"].update(timeout=9))
    assert (await rig.end())["state"] == "aborted" and rig.held() == rig.original


@pytest.mark.parametrize("edit", [EDITS["port"], lambda data: data["unit"][0].update(hold=30.0)])
async def test_a_proposal_holds_only_for_the_site_that_it_was_made_on(rigs, monkeypatch, edit):
    rig = rigs(data := small_site(protocol="modbus"))
    await rig.run(method=scripted(monkeypatch, propose))
    await restart_with(rig, data, edit)
    with pytest.raises(RefusedError, match="site file has changed"):
        await rig.accept()


async def test_an_upset_an_interlock_or_age_stops_an_accept_but_only_the_interlock_a_rollback(rigs, monkeypatch):
    def upset(readings):
        readings["rig.flow.pv"] = readings["rig.flow.pv"]._replace(value=71.0)

    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    rig.port.on_read = upset
    with pytest.raises(RefusedError, match="reads 71, outside its limits"):
        await rig.accept()
    rig.port.on_read, rig["interlock"] = None, 1.0
    with pytest.raises(RefusedError, match="interlock"):
        await rig.accept()
    rig["interlock"] = 0.0
    monkeypatch.setattr(acceptance, "now", lambda: now() + timedelta(days=7.1))
    with pytest.raises(RefusedError, match="proposal_ttl"):
        await rig.accept()
    monkeypatch.setattr(acceptance, "now", lambda: now() + timedelta(days=6.9))
    assert rig.port.writes == [] and (await rig.accept())["state"] == "applied"
    monkeypatch.setattr(acceptance, "now", lambda: now() + timedelta(days=99))
    rig.port.on_read = lambda readings: "rig.flow.pv" in readings and upset(readings)
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back"


@pytest.mark.parametrize("shift", [0, 1])
async def test_units_that_share_a_register_take_turns(rigs, monkeypatch, shift):
    data, method = two_units(), scripted(monkeypatch, trial)
    tags = [unit["loop"][0]["tags"] for unit in data["unit"]]
    tags[1]["load"]["address"] = tags[0]["load"]["address"] + shift
    rig = rigs(data)
    first = await rig.begin(method=method)
    with pytest.raises(RefusedError, match=r"other\.flow\.load and rig\.flow\.load share the tag"):
        await rig.begin("other", method=method)
    await rig.gateway.finished(first)
    assert (await rig.run(unit="other", method=method))["outcome"] == "unchanged"
    assert [len(each) for each in shared_tags(list(rig.gateway.units.values()))] == [0, 1]


def limited_site():
    data = small_site()
    data["unit"][0]["limit"] = [{"name": "header", "tag": {"node": "ns=2;s=PI", "address": 90}, "limits": [2.0, 6.0]}]
    return data


async def test_a_limit_outside_the_unit_stops_a_session(rigs, monkeypatch):
    rig = rigs(limited_site())
    rig.once(in_trial(rig), lambda: rig.__setitem__("header.limit", 6.5))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert "rig.header.limit reads 6.5, outside its limits 2 to 6" in result["reason"] and rig.held() == rig.original
    assert result["plan"]["outside_limits"] == [{"name": "header", "tag": "ns=2;s=PI", "limits": [2, 6]}]
    with pytest.raises(RefusedError, match="header"):
        await rig.plan()


async def test_a_limit_outside_the_unit_stops_an_accept(rigs, monkeypatch):
    rig = rigs(limited_site())
    await rig.run(method=scripted(monkeypatch, propose))
    rig["header.limit"] = 1.0
    with pytest.raises(RefusedError, match="header"):
        await rig.accept()


async def test_a_bad_reading_outside_the_unit_ends_a_session(rigs, monkeypatch):
    rig = rigs(limited_site())
    rig.once(in_trial(rig), lambda: setattr(rig.port, "on_read", spoil("rig.header.limit")))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert "rig.header.limit: bad quality" in result["reason"] and rig.held() == rig.original


async def test_preflight_and_check_see_a_limit_outside_the_unit(rigs):
    rig = rigs(limited_site())
    rig.session = await rig.plan()
    rig["header.limit"] = 7.0
    complaint = "rig.header.limit reads 7, outside its limits 2 to 6"
    assert (await inspect(rig.gateway.units["rig"]))["problems"] == [complaint]
    await rig.gateway.approve(rig.session, "olga", rig.gateway.record(rig.session).plan_hash)
    assert complaint in (await rig.end())["reason"] and rig.port.writes == []


async def test_a_bad_pv_stops_an_accept_but_not_a_rollback(rigs, monkeypatch):
    rig = rigs()
    await rig.run(method=scripted(monkeypatch, propose))
    rig.port.on_read = spoil("rig.flow.pv")
    with pytest.raises(RefusedError, match=r"rig\.flow\.pv: bad quality"):
        await rig.accept()
    rig.port.on_read = None
    await rig.accept()
    rig.port.on_read = spoil("rig.flow.pv")
    await rig.gateway.roll_back(rig.session, "olga")
    assert (await rig.end())["state"] == "rolled_back" and rig.held() == rig.original
