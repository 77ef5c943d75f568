"""State that release 17feb6d wrote, with what its controller then held, opens whole."""

import json
import lzma
import tomllib
from pathlib import Path

import pytest

from gateway.errors import RefusedError
from gateway.web.review.report import render_report

STATES = Path(__file__).with_name("states")
FACTS = json.loads((STATES / "facts.json").read_text())


async def reopened(rigs, name, edit=lambda unit: None):
    data = tomllib.loads((STATES / "site.toml").read_text())
    edit(data["unit"][0])
    rig = rigs(data)
    await rig.crash()
    for file in rig.state.iterdir():
        file.unlink()
    (rig.state / "tunegate.db").write_bytes(lzma.decompress((STATES / f"{name}.db.xz").read_bytes()))
    for signal, value in FACTS[name]["held"].items():
        rig.plant.write(signal, value)
    rig.session = 1
    rig.start()
    return rig


@pytest.mark.parametrize("name", FACTS)
async def test_hashes_chain_and_report_hold(rigs, name):
    rig = await reopened(rigs, name)
    session, facts = await rig.end(), FACTS[name]
    assert (session["plan_hash"], session["proposal_hash"]) == (facts["plan_hash"], facts["proposal_hash"])
    assert rig.store.audit.verify(facts["head"]).problem is None
    assert session["plan_hash"][:12] in render_report(rig.store, rig.gateway.describe(1))
    assert session["plan"] == rig.store.sessions.get(1).plan and "version" not in session["plan"]


async def test_an_applied_session_rolls_back(rigs):
    rig = await reopened(rigs, "applied")
    assert rig.held() != rig.original
    await rig.gateway.roll_back(1, "olga")
    assert (await rig.end())["state"] == "rolled_back" and rig.held() == rig.original


@pytest.mark.parametrize("name", ["killed-in-trial", "killed-in-relay-test"])
async def test_a_killed_session_is_restored(rigs, name):
    rig = await reopened(rigs, name, lambda unit: unit.update(hold=20.0))
    assert rig.held() != rig.original
    session = await rig.end()
    assert (session["state"], session["unresolved"], session["left_alone"]) == ("aborted", [], [])
    assert rig.held() == rig.original


async def test_under_an_edited_site_file_a_strange_value_is_an_alarm(rigs):
    rig = await reopened(rigs, "killed-in-trial", lambda unit: unit["loop"][0]["tags"]["gain"].update(scale=10.0))
    rig["flow.gain"] *= 10
    assert [each["signal"] for each in (await rig.end())["unresolved"]] == ["rig.flow.gain"]


async def test_a_moved_tag_gets_no_write(rigs):
    rig = await reopened(rigs, "killed-in-trial", lambda unit: unit["loop"][0]["tags"]["gain"].update(node="ns=2;s=X"))
    with pytest.raises(RefusedError, match="has not been restored"):
        await rig.plan()
    assert "ns=2;s=X" in rig.gateway.alarms()[0].text and rig.port.writes == []
