"""Rule 8: units that can write one tag take turns, however their site files spell it."""

import copy

import pytest

from gateway.errors import RefusedError
from tests.support.rig import scripted
from tests.support.scripts import propose, trial
from tests.support.sites import small_site


def tags_of(unit):
    return [tag for table in (unit, unit["simulator"], *unit["loop"]) for tag in table["tags"].values()]


def neighbours(shift=0):
    """Two sites on one controller, which meet only where the second's load lies `shift` registers past the first's."""
    first = small_site(protocol="modbus")
    first["unit"][0]["loop"][0]["tags"]["load"]["address"] = 60
    second = copy.deepcopy(first)
    unit = second["unit"][0]
    unit["name"] = "other"
    for tag in tags_of(unit):
        tag.update(address=tag["address"] + 100, node=f"{tag['node']}.other")
    unit["loop"][0]["tags"]["load"]["address"] = 60 + shift
    return first, second


@pytest.mark.parametrize(("shift", "notation"), [(0, "wire"), (1, "wire"), (0, "modicon")])
async def test_gateways_on_one_host_take_turns_at_a_register(rigs, monkeypatch, tmp_path, shift, notation):
    sites, method = neighbours(shift), scripted(monkeypatch, trial)
    if notation == "modicon":
        sites[1]["connection"]["modbus"]["notation"] = notation
        for tag in tags_of(sites[1]["unit"][0]):
            tag["address"] += 40001
    first, second = (rigs(data, locks=tmp_path) for data in sites)
    await first.begin(method=method)
    with pytest.raises(RefusedError, match=r"another gateway on this host holds Modbus \d*6[01]"):
        await second.begin("other", method=method)
    await first.end()
    assert (await second.run(unit="other", method=method))["outcome"] == "unchanged"


async def test_gateways_at_adjacent_registers_run_side_by_side(rigs, monkeypatch, tmp_path):
    first, second = (rigs(data, locks=tmp_path) for data in neighbours(shift=2))
    await first.begin(method=(method := scripted(monkeypatch, trial)))
    await second.begin("other", method=method)
    assert first.gateway.jobs and second.gateway.jobs


@pytest.mark.parametrize("step", ["accept", "roll_back"])
async def test_a_change_waits_for_a_session_on_a_second_connection_to_its_controller(rigs, monkeypatch, step):
    data, second = neighbours(shift=2)
    data["connection"]["again"] = data["connection"]["modbus"] | {"timeout": 5}
    data["unit"].append(second["unit"][0] | {"connection": "again"})
    data["unit"][1]["loop"][0]["tags"]["reset"]["address"] = data["unit"][0]["loop"][0]["tags"]["reset"]["address"]
    rig = rigs(data)
    proposal = await rig.run(method=scripted(monkeypatch, propose))
    if step == "roll_back":
        await rig.accept()
    await rig.begin("other", method=scripted(monkeypatch, trial))
    approval = ("olga", proposal["proposal_hash"]) if step == "accept" else ("olga",)
    with pytest.raises(RefusedError, match=r"rig\.flow\.reset and other\.flow\.reset share the tag Modbus 10"):
        await getattr(rig.gateway, step)(proposal["id"], *approval)
