"""Opening, closing and restoring a cascade, in which `heat` feeds `flow`."""

import copy

import pytest

from gateway.errors import InputError
from gateway.methods.cascade.procedure import moves_of_cascade
from gateway.methods.registry import METHODS, Method
from gateway.methods.requests import Findings, Move, Observe, SetMode
from plants_sim.background import in_background
from tests.methods.test_cascade import heater, tune_accept_and_roll_back
from tests.support.bench import virtual
from tests.support.cascades import CASCADE, cascade_site
from tests.support.rig import Rig

OPEN = (SetMode(1, auto=False), SetMode(0, auto=True), Move(0, "setpoint", 1.0), Observe(20))
CLOSE = (SetMode(0, auto=True, cascade=True), SetMode(1, auto=True), Observe(5))
BLOCKS = {
    "holding": {"scaled": True},
    "following": {"back_initialisation": True},
    "initialising": {"back_initialisation": True, "initialising": True, "scaled": True},
}


@pytest.fixture
async def start(monkeypatch, tmp_path):
    """Returns a rig on which `guided` makes these requests, and which notes each closing's bump."""
    rigs = []

    def start(requests, block="holding"):
        def run(_):
            for request in requests:  # noqa: UP028
                yield request
            return Findings()

        monkeypatch.setitem(METHODS, "guided", Method(run, "", on_cascade=Method(run, "", moves_of_cascade)))
        data = cascade_site(**BLOCKS[block])
        data["unit"][0]["guards"] |= {"allow_manual_without_watchdog": True, "write_window": 0.1}
        rigs.append(rig := Rig(data, tmp_path))
        rig.bumps, per_output = [], 2 if "scaled" in BLOCKS[block] else 1

        def note(signal, value):
            if (signal, value) == ("rig.flow.mode", CASCADE):
                rig.bumps.append(per_output * rig["heat.op"] - rig["flow.sp"])

        rig.plant.on_write = note
        return rig

    yield start
    await rigs[0].close()


def modes(rig):
    return rig["flow.mode"], rig["heat.mode"]


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("writes", range(1, 6))
async def test_a_crash_after_any_write_ends_closed_without_a_bump(start, block, writes):
    rig = start(OPEN + CLOSE, block)
    await rig.crash_after(writes)
    rig.scan(20)
    rig.start()
    assert (await rig.end())["unresolved"] == []
    assert modes(rig) == (CASCADE, 1)
    assert rig.bumps == pytest.approx([0] * (writes > 1), abs=1e-6)


@pytest.mark.parametrize(
    ("signal", "value", "end"), [("flow.sp", 45.0, 1), ("flow.mode", 0, 0), ("heat.op", 20.0, 1), ("heat.gain", 0.1, 2)]
)
async def test_the_cascade_stays_open_only_if_the_operator_has_taken_it(start, signal, value, end):
    rig = start(OPEN + CLOSE)
    await rig.crash_after(3)
    rig[signal] = value
    rig.start()
    alarms = (await rig.end())["unresolved"]
    assert (rig[signal], modes(rig), bool(alarms)) == (value, (end, end == CASCADE), end != CASCADE)


@pytest.mark.parametrize(
    ("requests", "reason"),
    [(OPEN[1:], "heat.mode must be manual first"), (OPEN + CLOSE[1:], "the outer loop would wind up")],
)
async def test_no_method_can_change_the_modes_in_another_order(start, requests, reason):
    rig = start(requests)
    assert reason in (await rig.run())["reason"]
    assert modes(rig) == (CASCADE, 1)


async def test_a_chain_of_three_loops_is_refused_when_planning(rigs):
    data = cascade_site()
    (unit,) = data["unit"]
    level = copy.deepcopy(unit["loop"][1]) | {"name": "level", "feeds": "heat"}
    for tag in level["tags"].values():
        tag.update(node=f"{tag['node']}.level", address=tag["address"] + 100)
    unit["loop"][1]["form"] = {"cascade": CASCADE}
    unit["loop"].append(level)
    for key, value in {"kp": 0.1, "ki": 0.01, "pv": 50.0, "op": 50.0, "noise": 0.01}.items():
        unit["simulator"][key].append(value)
    unit["simulator"]["element"].append({"pv": "level", "op": "level", "gain": 1.0, "lags": [30.0]})
    rig = rigs(data)
    for method in METHODS:
        with pytest.raises(InputError, match="a cascade of two loops, with no other loop"):
            await rig.plan(method=method)
    assert not rig.port.writes


@pytest.mark.slow
@pytest.mark.parametrize("block", BLOCKS)
@virtual
async def test_a_whole_session_on_a_cascade_that_runs_free(block):
    rig = Rig(heater(paced=False, watchdog=5.0, **BLOCKS[block]), None)
    async with in_background(rig.plant._units["rig"].follow_wall_clock()):
        result = await tune_accept_and_roll_back(rig, per_output=2.0 if "scaled" in BLOCKS[block] else 1.0)
        assert not result["unresolved"] and not result["left_alone"] and modes(rig) == (CASCADE, 1)
        await rig.close()
