import asyncio

import pytest
from typer.testing import CliRunner

from gateway.app.simulation.site import SimulatedSite
from gateway.cli.browse import app
from gateway.errors import InputError
from gateway.site.blocks.instances import Instance, InstanceFinder
from gateway.site.blocks.reading import Block
from gateway.site.loading import load_site, parse_site
from tests.support.sites import small_site, write_site

ROLES = ("pv", "sp", "op", "mode", "gain", "reset", "derivative")


async def test_browse_prints_entries_that_load_when_pasted(tmp_path):
    plant = small_site(2)
    del plant["unit"][0]["loop"][1]["tags"]["derivative"]
    site = parse_site(plant, tmp_path)
    head = {key: plant[key] for key in plant if key != "unit"}
    keys = {"connection": "opcua", "sample": 1, "hold": 60, "pv_limits": [0, 99], "op_limits": [0, 99]}
    tags = {role: f"{{base}}.{role}" for role in ROLES}
    named = {role: f"nsu=urn:tunegate:sim;s={{name}}.{role}" for role in ROLES[:-1]}
    file = write_site(tmp_path / "site.toml", head | {"block": {"pid": keys | {"tags": tags}}})
    by_name = write_site(tmp_path / "named.toml", head | {"block": {"pid": keys | {"tags": named}}})

    async def browse(path):
        done = await asyncio.to_thread(CliRunner().invoke, app, [str(path), "--block", "pid"], catch_exceptions=False)
        path.write_text(path.read_text() + done.stdout)
        return done.stdout

    async with SimulatedSite(site).serve():
        assert "# heat is left out: it has no node for derivative." in await browse(file)
        assert "# flow is listed already." in await browse(file)
        await browse(by_name)
    (unit,) = load_site(file).units
    assert unit.name == "flow" and unit.loops[0].tags.gain.node == site.units[0].loops[0].tags.gain.node
    assert [each.loops[0].tags.pv.node for each in load_site(by_name).units] == [
        loop.tags.pv.node for loop in site.units[0].loops
    ]


def test_instances_get_names_of_their_own(tmp_path):
    finder = InstanceFinder(Block("block.b", {"tags": {"pv": 'ns=3;s={base}."PV"'}}, []), tmp_path)
    ids = [(f'nsu=u;s="{area}"."PID"."PV"', f'ns=3;s="{area}"."PID"."PV"') for area in "AB"]
    assert finder.find(ids, set()) == [Instance(f"{area}_PID", f'"{area}"."PID"', [], False) for area in "AB"]


def test_numbered_nodes_cannot_be_searched_for(tmp_path):
    with pytest.raises(InputError, match="numbered nodes"):
        InstanceFinder(Block("block.b", {"tags": {"pv": "ns=3;i={base+1}"}}, []), tmp_path)
