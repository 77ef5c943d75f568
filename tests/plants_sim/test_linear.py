from functools import reduce

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import signal

from gateway.site.models import TransferElement
from plants_sim.plants.base import Element, PlantSetup
from plants_sim.plants.linear import LinearPlant
from tests.plants_sim.rig import Rig, quiet_site

STEP_RESPONSES = {
    "delay alone": ({}, np.ones_like),
    "lag": ({"lags": (2,)}, lambda t: 1 - np.exp(-t / 2)),
    "tiny lag": ({"lags": (2, 1e-9)}, lambda t: 1 - np.exp(-t / 2)),
    "equal lags": ({"lags": (1, 1)}, lambda t: 1 - (1 + t) * np.exp(-t)),
    "feedthrough": ({"lags": (2, 0), "leads": (3,)}, lambda t: 1 + 0.5 * np.exp(-t / 2)),
    "inverse response": ({"lags": (1, 1), "leads": (-2,)}, lambda t: 1 - (1 + 3 * t) * np.exp(-t)),
    "integrator": ({"integrating": True}, lambda t: t),
    "integrator and lag": ({"integrating": True, "lags": (2,)}, lambda t: t - 2 * (1 - np.exp(-t / 2))),
    "integrator and lead": ({"integrating": True, "leads": (2,)}, lambda t: t + 2),
    "unstable": ({"lags": (-2,)}, lambda t: 1 - np.exp(t / 2)),
    "unstable and lag": ({"lags": (1, -2)}, lambda t: 1 - (np.exp(-t) + 2 * np.exp(t / 2)) / 3),
}


@pytest.mark.parametrize("shape", STEP_RESPONSES)
@pytest.mark.parametrize("delay", [0, 0.3, 0.437])
@pytest.mark.parametrize(("gain", "time"), [(2, 1), (-1e-9, 1e6), (1e9, 1e-5)])
def test_step_response_is_exact_at_any_scale(shape, delay, gain, time):
    parts, response = STEP_RESPONSES[shape]
    integrating = parts.get("integrating", False)
    lags, leads = (tuple(each * time for each in parts.get(key, ())) for key in ("lags", "leads"))
    element = Element(0, 0, gain / time if integrating else gain, lags, leads, delay * time, integrating)
    plant = LinearPlant(PlantSetup(1, 0.1 * time, "s", elements=(element,), pv=(0,), op=(5,)))
    since = np.arange(1, 41) * 0.1 - delay
    measured = [plant.advance(np.array([6.0]), 1)[0] / gain for _ in since]
    assert measured == pytest.approx(np.where(since > 1e-9, response(since), 0), abs=1e-6)


@pytest.mark.parametrize(("lags", "leads"), [((), ()), ((2,), ()), ((), (-1,)), ((), (3, -1)), ((2,), (3, -1, 0.5))])
def test_a_resonance_rings_as_its_transfer_function_does(lags, leads):
    element = Element(0, 0, 2, lags, leads, resonance=(0.7, 0.3))
    plant = LinearPlant(PlantSetup(1, 0.1, "s", elements=(element,), pv=(0,), op=(0,)))
    numerator = reduce(np.convolve, [[lead, 1] for lead in leads], [2])
    denominator = reduce(np.convolve, [[lag, 1] for lag in lags], [0.49, 0.42, 1])
    _, expected = signal.step((numerator, denominator), T=np.arange(81) * 0.1)
    assert [plant.advance(np.ones(1), 1)[0] for _ in range(80)] == pytest.approx(expected[1:], abs=1e-9)


def test_a_runaway_stays_within_a_32_bit_float():
    plant = LinearPlant(PlantSetup(1, 1, "s", elements=(Element(0, 0, 2, (-1, 3)),), pv=(0,), op=(0,)))
    assert 1e20 < -plant.advance(np.ones(1), 5000)[0] < np.finfo(np.float32).max


def test_only_a_simulated_element_may_be_unstable_or_resonant():
    given = {"pv": "flow", "op": "flow", "gain": 2.0, "lags": [-4.0, "-1 min", "2 s"]}
    resonant = given | {"lags": [], "leads": [1.0], "resonance": {"time": 3.0, "damping": 0.5}}
    assert Rig(quiet_site(element=[given])).unit.simulator.element[0].lags == (-4, -60, 2)
    assert Rig(quiet_site(element=[resonant])).unit.simulator.element[0].element().den == (9, 3, 1)
    for each in (given, resonant):
        with pytest.raises(ValidationError):
            TransferElement.model_validate(each)


def test_elements_of_different_order_add_up_on_their_outputs():
    elements = (Element(0, 0, 2), Element(0, 1, 3, (0.1, 0.2), delay=1.05), Element(1, 0, -1, (0.3,)))
    plant = LinearPlant(PlantSetup(2, 0.1, "s", elements=elements, pv=(10, 20), op=(0, 0)))
    assert plant.advance(np.array([1.0, 10.0]), 200) == pytest.approx([42, 19])
