from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from gateway.app.simulation.site import SimulatedSite
from gateway.errors import InputError
from gateway.site.loading import parse_site
from plants_sim.errors import RefusedError, SetupError
from plants_sim.plants.base import PlantSetup
from plants_sim.plants.exchanger import Exchanger
from tests.support.cascades import CASCADE, INITIALISING, cascade_site


class Plant:
    def __init__(self, data):
        self.site = SimulatedSite(parse_site(data, Path("site.toml")))
        self.scan = self.site._units["rig"].advance

    def __getitem__(self, signals):
        return [self.site.read(f"rig.{signal}") for signal in signals.split()]

    def __setitem__(self, signal, value):
        self.site.write(f"rig.{signal}", value)


def test_the_outer_loop_acts_through_the_inner_one():
    plant = Plant(cascade_site(scaled=True, noise=0.0))
    plant["heat.sp"] = 54.0
    plant.scan(4000)
    assert plant["heat.pv heat.op flow.sp flow.pv flow.op"] == pytest.approx([54, 27, 54, 54, 42], abs=1e-3)
    with pytest.raises(RefusedError, match="comes from the outer loop"):
        plant["flow.sp"] = 50.0


@pytest.mark.parametrize(("follows", "mode", "closes_at"), [(False, 0, 50), (True, INITIALISING, 53)])
def test_an_open_cascades_output_holds_or_follows(follows, mode, closes_at):
    plant = Plant(cascade_site(back_initialisation=follows, initialising=True, scaled=True))
    plant["heat.mode"], plant["flow.mode"], plant["flow.sp"] = 0, 1, 53.0
    plant.scan(5)
    assert plant["heat.mode heat.op"] == [mode, closes_at / 2]
    plant["flow.mode"] = CASCADE
    assert plant["heat.mode flow.sp"] == [0, closes_at]


def test_a_cascade_must_start_at_rest():
    data = cascade_site()
    data["unit"][0]["simulator"]["op"] = [40.0, 40.0]
    with pytest.raises(InputError, match="rests at 40, but its inner loop's pv needs 50"):
        Plant(data)


@pytest.mark.parametrize(
    ("operator", "end"),
    [
        ({}, [CASCADE, 1, 50]),
        ({"heat.sp": 48.0}, [CASCADE, 1, 50]),
        ({"flow.sp": 45.0}, [1, 0, 45]),
        ({"flow.mode": 0}, [0, 0, 50]),
        ({"heat.op": 60.0}, [1, 0, 50]),
    ],
)
async def test_the_watchdog_closes_a_cascade_unless_the_operator_has_taken_it(monkeypatch, operator, end):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("plants_sim.watchdog.time", clock)
    plant = Plant(cascade_site(watchdog=5.0))
    await (port := plant.site.port()).connect()
    for signal, value in (("owner", 17), ("heat.mode", 0), ("flow.mode", 1), ("flow.sp", 52.0)):
        await port.write(f"rig.{signal}", value)
    for signal, value in operator.items():
        plant[signal] = value
    clock.now = 6.0
    assert plant["flow.mode heat.mode flow.sp"] == end


def exchanger(**options):
    return Exchanger(PlantSetup(2, 1.0, "s", options))


def test_the_exchanger_rests_and_has_a_curved_valve():
    plant = exchanger(pressure_wander=0, feed_wander=0)
    assert plant.advance(plant.rest_op, 100) == pytest.approx(plant.rest_pv)
    down, up = (plant.advance(np.array([1980.0, valve]), 1000) - plant.rest_pv for valve in (35.0, 75.0))
    assert up[0] == pytest.approx(5.0) and up[1] > -1.5 * down[1] > 0


def test_the_exchangers_steam_wanders_as_much_as_it_is_told_to():
    plant = exchanger(pressure_wander=0.05)
    flows = [plant.advance(plant.rest_op, 50)[1] for _ in range(400)]
    assert np.std(flows) / 1800 == pytest.approx(0.05, rel=0.3)
    with pytest.raises(SetupError, match="feed_wander: should be a share"):
        exchanger(feed_wander="much")
