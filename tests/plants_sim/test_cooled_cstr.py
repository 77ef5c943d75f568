import numpy as np
import pytest
from scipy.linalg import expm

from plants_sim.plants.base import PlantSetup
from plants_sim.plants.registry import build_plant

A, B = np.array([[-9.998, -0.04679], [1799.6, 7.325]]), np.array([[0.009, 0], [-0.8854, -0.8775]])


def reactor():
    return build_plant("cooled-cstr", PlantSetup(2, 0.01, "min"))


def test_it_rests_at_the_papers_point():
    plant = reactor()
    assert plant.advance(plant.rest_op, 500) == pytest.approx([0.1, 438.54], abs=0.005)


@pytest.mark.parametrize("move", [(0.01, 0.0), (0.0, 0.01)])
def test_small_steps_follow_the_papers_linear_model(move):
    plant = reactor()
    expected = np.linalg.solve(A, (expm(A * 0.3) - np.eye(2)) @ B @ move)
    assert plant.advance(plant.rest_op + move, 30) - plant.rest_pv == pytest.approx(expected, rel=0.01)


def test_the_papers_servo_flows_reach_its_setpoints():
    plant = reactor()
    for share in np.linspace(0, 1, 50):
        reached = plant.advance(plant.rest_op + share * ([136.5, 125.2] - plant.rest_op), 300)
    assert reached - plant.rest_pv == pytest.approx([0.005, 5.0], rel=0.03)
