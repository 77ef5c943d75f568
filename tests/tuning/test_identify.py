import numpy as np
import pytest

from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.identify.coupled import CoupledFit
from gateway.tuning.identify.estimate import Identifier
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from tests.support.plants import lag

LIMITS = np.array([[-10.0, -10.0], [10.0, 10.0]])
RUNNING = Settings.of([0.5, 0.4], [0.03, 0.05], 0.1)
PLANT = Model.of(
    [
        [lag(0.2, delay=1.25, integrating=True), None],
        [lag(0.5, [6], delay=4), lag(1.5, [5, 2], [-2], 0.8)],
    ]
)
BAND = 1j * np.geomspace(0.03, 0.8, 12)


def record(model, bends=None):
    """Two steps from t = 10, taken off at t = 170; the held-out part starts there."""
    on = (Step(10, 0, "setpoint", 1), Step(90, 1, "setpoint", 3))
    steps = (*on, *(Step(170, each.loop, each.kind, -each.size) for each in on))
    point = OperatingPoint(np.zeros(2), np.zeros(2), LIMITS, LIMITS)
    trace = Simulation(model, Experiment(steps, 230), point, 0.1, bends).run(RUNNING)
    trace.pv[:] += np.random.default_rng(0).normal(0, 0.005, trace.pv.shape)
    return trace


def identify(trace):
    return Identifier(LIMITS, 0.1, 80.0).first(trace, 1700, RUNNING)


def mismatch(found, true):
    gap, size = np.abs(found.response(BAND) - true.response(BAND)), np.abs(true.response(BAND))
    return (gap / size.max(axis=2, keepdims=True)).max()


def test_integrators_delays_inverse_response_and_zero_elements_are_found():
    estimate = identify(record(PLANT))
    (level, nothing), (_, inverse) = estimate.model.elements
    assert level.integrating and level.delay == pytest.approx(1.25, abs=0.05) and nothing is None
    assert np.roots(inverse.num) == pytest.approx([0.5], rel=0.1)
    assert mismatch(estimate.model, PLANT) < 0.03 and estimate.error < 0.01 and not estimate.bends.any()


def test_coupled_inventories_are_recognised():
    tanks = CoupledFit(
        np.array([[-0.3, 0.2, 0.4, 0.0], [0.2, -0.25, -0.1, 0.3]]), np.array([0.5, 1.0]), (), np.zeros(2)
    )
    estimate = identify(record(tanks.model(1.0)))
    assert isinstance(estimate.fit, CoupledFit) and mismatch(estimate.model, tanks.model(1.0)) < 0.03


def test_a_curved_valve_does_not_spoil_the_model():
    estimate = identify(record(PLANT, np.array([0.0, 0.08])))
    assert estimate.bends == pytest.approx([0, 0.08], abs=0.015) and mismatch(estimate.model, PLANT) < 0.06


def test_the_error_comes_from_data_that_was_not_fitted():
    trace = record(PLANT)
    trace.pv[1700:, 1] = trace.pv[1699, 1] + 1.4 * (trace.pv[1700:, 1] - trace.pv[1699, 1])
    estimate = identify(trace)
    assert estimate.errors[1] > 0.2 and estimate.allowance(RUNNING) > 0.07
