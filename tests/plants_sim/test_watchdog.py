from types import SimpleNamespace

import pytest

from gateway.links.port import WriteRefusedError
from tests.plants_sim.rig import Rig, loop_of, quiet_site
from tests.support.sites import small_site

CHANGES = {"gain": 0.9, "reset": 0.3, "derivative": 0.1, "weight": 0.5, "period": 0.2, "sp": 52.0, "load": 1.0}
HELD = [f"flow.{role}" for role in (*CHANGES, "mode")]


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("plants_sim.watchdog.time", clock)
    return clock


async def armed(mode="auto"):
    rig = Rig(small_site(watchdog=5.0, mode=mode))
    port = rig.simulated.port()
    await port.connect()
    await port.write("rig.owner", 17)
    return rig, port


@pytest.mark.parametrize("mode", ["auto", "manual"])
async def test_everything_goes_back_once_the_heartbeat_stands_still(clock, mode):
    rig, port = await armed(mode)
    before = [rig[signal] for signal in HELD]
    for role, value in [*CHANGES.items(), ("mode", 0), ("op", 45.0), ("mode", int(mode == "manual"))]:
        await port.write(f"rig.flow.{role}", value)
    for clock.now, count in [(4.0, 1), (8.0, 2), (12.0, 2)]:
        await port.write("rig.heartbeat", count)
        assert (rig["owner"], rig["flow.gain"]) == (17, 0.9)
    clock.now = 13.0
    assert [rig[signal] for signal in HELD] == before
    assert (rig["owner"], rig["flow.op"]) == (0, 40.0 if mode == "manual" else 45.0)


async def test_a_second_token_is_refused_and_zero_disarms_without_a_restore(clock):
    rig, port = await armed()
    for token in (18, -1, 30000):
        with pytest.raises(WriteRefusedError):
            await port.write("rig.owner", token)
    await port.write("rig.flow.gain", 0.9)
    await port.write("rig.owner", 0)
    clock.now = 60.0
    assert rig["flow.gain"] == 0.9


async def test_the_operators_changes_survive(clock):
    rig, port = await armed()
    await port.write("rig.flow.gain", 0.9)
    await port.write("rig.flow.mode", 0)
    rig["flow.sp"], rig["flow.op"] = 48.0, 33.0
    clock.now = 60.0
    assert [rig[f"flow.{role}"] for role in ("gain", "sp", "mode", "op")] == [0.25, 48.0, 0, 33.0]


def test_an_inverted_block_shows_the_negated_gains():
    data = quiet_site()
    loop_of(data)["action"] = "inverted"
    rig, plain = Rig(data), Rig(quiet_site())
    rig["flow.sp"] = plain["flow.sp"] = 52.0
    assert (rig["flow.gain"], rig["flow.reset"]) == (-0.25, -0.12)
    assert rig.run(30, "flow.op") == pytest.approx(plain.run(30, "flow.op"))
