"""The sticky valve and the random load."""

import numpy as np
import pytest

from gateway.errors import InputError
from plants_sim.valve import StickyValve
from tests.plants_sim.rig import Rig, quiet_site

INSTANT = [{"pv": name, "op": name, "gain": 1.0, "lags": [0.001]} for name in ("flow", "heat")]


def test_the_valve_sticks_jumps_slides_and_sticks_again():
    valve = StickyValve(40, deadband=2, slip_jump=1)
    commands = [41.9, 42.5, 43, 43, 43.9, 44.5, 41.6, 41]
    assert [valve.follow(command) for command in commands] == [40, 41.5, 42, 42, 42, 43.5, 43.5, 42]


def test_only_the_loop_with_friction_sticks_and_a_load_passes_its_valve():
    rig = Rig(quiet_site(2, mode="manual", element=INSTANT, deadband=[2.0, 0.0], slip_jump=[1.0, 0.0]))
    rig["flow.op"] = rig["heat.op"] = 41.5
    rig["flow.load"] = 0.25
    assert rig.run(2, "flow.pv", "heat.pv", "flow.op")[:, -1] == pytest.approx([50.25, 51.5, 41.5])


def test_the_random_load_has_its_size_and_memory_and_follows_the_seed():
    data = quiet_site(2, mode="manual", element=INSTANT, disturbance=[2.0, 0.0], disturbance_time=0.3)
    flow, heat = Rig(data).run(4000, "flow.pv", "heat.pv")
    assert flow.std() == pytest.approx(2, rel=0.1) and (heat == 50).all()
    assert np.corrcoef(flow[3:], flow[:-3])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)
    assert [(Rig(data, seed).run(9, "flow.pv") == flow[:9]).all() for seed in (0, 1)] == [True, False]


@pytest.mark.parametrize("key", ["deadband", "slip_jump", "disturbance", "pv_filter", "pv_period", "pv_resolution"])
def test_each_loop_needs_a_value(key):
    with pytest.raises(InputError, match=f"{key}: needs one value for each of the 2 loops"):
        Rig(quiet_site(2, **{key: [1.0]}))
