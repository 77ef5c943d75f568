"""The PV's filter, hold and rounding, and the noise before them."""

import numpy as np
import pytest

from plants_sim.disturbance import Noise
from plants_sim.sensor import Sensor, SensorSetup
from tests.plants_sim.rig import Rig, quiet_site

INSTANT = [{"pv": name, "op": name, "gain": 1.0, "lags": [0.001]} for name in ("flow", "heat")]


def test_the_filter_lags_only_its_own_loop():
    rig = Rig(quiet_site(2, mode="manual", element=INSTANT, pv_filter=["2 s", 0.0]))
    rig["flow.op"] = rig["heat.op"] = 41.0
    flow, heat = rig.run(30, "flow.pv", "heat.pv")
    assert flow == pytest.approx(51 - np.exp(-np.arange(1, 31) * rig.unit.sample / 2))
    assert heat == pytest.approx(51)


def test_the_filter_colours_the_noise():
    data = quiet_site(2, mode="manual", element=INSTANT, noise=[1.0, 1.0], pv_filter=[0.5, 0.0])
    flow, heat = Rig(data).run(30000, "flow.pv", "heat.pv")
    assert np.corrcoef(flow[5:], flow[:-5])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)
    del data["unit"][0]["simulator"]["pv_filter"]
    assert (Rig(data).run(50, "heat.pv") == heat[:50]).all()


@pytest.mark.parametrize(("period", "shown"), [(0.3, [0, 0, 3, 3, 3, 6, 6, 6]), (0.25, [0, 0, 3, 3, 5, 5, 5, 8])])
def test_an_analyser_holds_its_last_result(period, shown):
    sensor = Sensor(SensorSetup(period=period), 0.1, 0.0)
    assert [sensor.next_scan(value) for value in range(1, 9)] == shown


def test_rounding_comes_after_the_filter():
    data = quiet_site(noise=[2.0], pv_filter=[0.5], pv_resolution=[0.25])
    (pv,) = Rig(data).run(200, "flow.pv")
    assert (pv % 0.25 == 0).all() and len(set(pv)) > 3


def test_the_controller_sees_only_the_held_value():
    rig = Rig(quiet_site(noise=[1.0], ki=[0.0], pv_period=[1.0]))
    pv, op = rig.run(35, "flow.pv", "flow.op")
    assert np.flatnonzero(np.diff(pv)).tolist() == np.flatnonzero(np.diff(op)).tolist() == [8, 18, 28]


def test_a_scan_has_the_same_noise_however_it_is_reached():
    expected = np.random.default_rng(1).standard_normal((3000, 2)) * [1, 2]
    noise, strides = Noise(np.array([1.0, 2.0]), np.random.default_rng(1)), [1, 511, 1, 20, 1500, 3]
    assert (np.array([noise.after(scans) for scans in strides]) == expected[np.cumsum(strides) - 1]).all()
