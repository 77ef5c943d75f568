"""Opening, closing and restoring a cascade, in which `heat` feeds `flow`."""

import pytest

from gateway.methods.cascade.procedure import moves_of_cascade
from gateway.methods.registry import METHODS, Method
from gateway.methods.requests import Findings, Move, Observe, SetMode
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
