import numpy as np
import pytest

from benchmarks.truth import evaporator_model
from gateway.tuning.model import Model
from gateway.tuning.pairing import pairing_of
from tests.support.plants import WOOD_BERRY, lag
from tests.support.sites import small_site


def test_wood_and_berrys_column():
    pairing = pairing_of(WOOD_BERRY, 100.0)
    assert pairing.rga[0] == pytest.approx([2.01, -1.01], abs=0.005)
    assert pairing.niederlinski == pytest.approx(0.498, abs=0.001) and pairing.warnings("ab") == []


def test_swapped_outputs_get_both_warnings():
    warnings = pairing_of(Model.of([row[::-1] for row in WOOD_BERRY.elements]), 100.0).warnings("ab")
    assert "a has a relative gain of -1.01" in warnings[0] and "Niederlinski" in warnings[-1]


def test_integrators_and_a_loop_with_no_direct_gain():
    pairing = pairing_of(evaporator_model(), 100.0)
    assert np.allclose(pairing.rga.sum(axis=0), 1) and pairing.niederlinski is None
    assert "composition has a relative gain of 0.00" in pairing.warnings(["level", "pressure", "composition"])[-1]


def test_a_singular_plant_has_no_relative_gains():
    assert pairing_of(Model.of([[lag(1, [1]), None], [lag(1, [1]), None]]), 10.0) is None


async def test_a_session_warns_from_its_identified_model(rigs):
    data = small_site(2)
    data["unit"][0]["simulator"]["element"][2]["gain"] = 3.0
    data["unit"][0]["simulator"]["element"][3]["gain"] = 3.0
    data["unit"][0]["simulator"] |= {"kp": [0.1, -0.1], "ki": [0.04, -0.04]}
    notes = (await rigs(data).run(budget=1))["notes"]
    assert any("flow has a relative gain of 0.25" in note for note in notes)
