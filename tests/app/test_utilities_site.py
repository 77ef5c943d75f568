"""The bundled site of free-running loops, and the demo's round on it."""

import json
import re
from dataclasses import asdict

import pytest

from gateway.app.demo.survey import has_round, watch_time, worst_tunable
from gateway.site.loading import bundled_folder, load_site, read_toml
from gateway.tuning.health.assessment import Health
from tests.support.processes import tunegate
from tests.support.sites import write_site

FILE = bundled_folder() / "utilities.toml"
TROUBLED = {"FIC103": "sticky", "PIC201": "oscillating", "FIC102": "sluggish", "TIC301": "sluggish"}


def only(*names):
    data = read_toml(FILE)
    del data["unit"]
    data["block"]["pid"]["loops"] = {name: data["block"]["pid"]["loops"][name] for name in names}
    return data


def watch(rig, seconds):
    """By loop name, worst first."""
    loops, period = rig.gateway.monitor.loops, rig.site.monitor.period
    for _ in range(round(seconds / period)):
        for unit in rig.site.units:
            rig.plant.advance(unit.name, round(period / unit.scan_time))
        for each in loops:
            each.take([rig.plant.read(signal) for signal in each.signals], held=False)
    for each in loops:
        each.assess()
    return {each.loop.name: each.health for each in sorted(loops, key=lambda each: -each.health.severity)}


async def test_each_loop_gets_its_verdict_and_the_sticky_one_is_passed_over(rigs):
    rig = rigs(read_toml(FILE))
    found = watch(rig, watch_time(rig.site))
    assert len(found) == 12 and next(iter(found)) == "FIC103"
    assert {name: each.verdict for name, each in found.items() if each.verdict != "healthy"} == TROUBLED
    assert worst_tunable({"loop": name, "health": asdict(each)} for name, each in found.items())["loop"] == "PIC201"
    await rig.gateway.monitor.learn()
    assert rig.gateway.monitor.advisers["TIC301"].advice.status == "suggested"


@pytest.mark.parametrize("change", [{"goal": "setpoint"}, {"band": 0.5}])
async def test_a_surge_tank_is_excused_only_by_its_goal_and_within_its_band(rigs, change):
    data = only("LIC501")
    data["block"]["pid"]["loops"]["LIC501"] |= change
    assert watch(rigs(data), 100)["LIC501"].verdict == "sluggish"


def test_a_loop_whose_valve_is_in_doubt_is_not_chosen():
    doubtful = asdict(Health(verdict="oscillating", stiction=0.3))
    assert worst_tunable([{"health": doubtful}, {"health": asdict(Health(verdict="manual"))}, {"health": None}]) is None


def test_of_the_bundled_sites_only_this_one_has_a_round():
    assert [path for path in bundled_folder().glob("*.toml") if has_round(load_site(path))] == [FILE]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_demo_finds_the_ringing_loop_and_calms_it(tmp_path):
    file = write_site(tmp_path / "site.toml", only("FIC103", "PIC201", "PIC203"))
    done = tunegate("demo", file, "--unattended", "--json", "--state", tmp_path / "state", timeout=800)
    result = json.loads(done.stdout)
    assert (result["unit"], result["outcome"]) == ("PIC201", "applied")
    travel = re.findall(r"(\S+) % per s", done.stderr.partition("after the change")[2])
    assert float(travel[1]) < float(travel[0]) / 2
