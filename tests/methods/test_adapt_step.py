from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from gateway.methods.adapt.envelopes import Specification
from gateway.methods.adapt.forecast import Forecast, predict
from gateway.methods.adapt.step import adapted, bounded_step
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Box, Parameter, Settings
from gateway.tuning.simulation import OperatingPoint, Simulation

lagged = Element.from_lags
MODEL = Model.of(
    [[lagged(2.0, [4.0], delay=1.3), lagged(0.6, [5.0])], [lagged(-0.5, [3.0, 1.0]), lagged(0.2, integrating=True)]]
)
SETTINGS = Settings.of([[0.6, 0.1], [0.2, 1.0]], [[0.15, 0.02], [0.01, 0.1]], 0.5, kd=[0.2, 0.1], b=0.7)
GAINS = [Parameter(name, i, j) for name in ("kp", "ki") for i in range(2) for j in range(2)]
SPECIFICATION = Specification(60, np.full(2, 0.1), np.array([1.0, 2.0]), np.array([5.0, 5.0]), 0.2, 0.1, (0.5, 2.0))


def simulated(step, limit=50.0, model=MODEL, settings=SETTINGS):
    limits, zeros = np.outer([-limit, limit], np.ones(model.size)), np.zeros(model.size)
    point = OperatingPoint(zeros, zeros, limits, limits)
    return Simulation(model, Experiment((step,), 30.0), point, 0.5).run(settings), limits


def test_the_prediction_is_what_the_loop_goes_on_to_do():
    trace, limits = simulated(Step(1.0, 0, "setpoint", 1.0))
    prediction = predict(MODEL, trace[:9], SETTINGS, GAINS, limits, 30)
    assert prediction.deviation == pytest.approx(-trace.error[8:39], abs=1e-9)


def test_a_load_behind_an_integrator_is_predicted_as_a_ramp():
    model, settings = Model.of([[lagged(0.2, integrating=True)]]), Settings.of([1.0], [0.1], 0.5)
    trace, limits = simulated(Step(1.0, 0, "load", 1.0), model=model, settings=settings)
    prediction = predict(model, trace[:15], settings, [], limits, 10)
    assert prediction.deviation == pytest.approx(-trace.error[14:25], abs=1e-9)


@pytest.mark.parametrize("limit", [50.0, 0.5])
def test_sensitivities_match_finite_differences(limit):
    trace, limits = simulated(Step(1.0, 0, "setpoint", 1.0), limit)
    assert (trace.op[6:26].max() == limit) == (limit < 1)
    sensitivity = predict(MODEL, trace[:6], SETTINGS, GAINS, limits, 20).sensitivity
    for index, gain in enumerate(GAINS):
        nudged = [SETTINGS.with_values([(gain, SETTINGS[gain] + nudge)]) for nudge in (1e-6, -1e-6)]
        up, down = (predict(MODEL, trace[:6], each, [], limits, 20).deviation for each in nudged)
        assert sensitivity[..., index] == pytest.approx((up - down) / 2e-6, abs=1e-6)
    assert np.abs(sensitivity[:, 1, 0]).max() > 0.01, "one loop's gain moves the other loop's PV"


@pytest.mark.parametrize("seed", range(10))
def test_the_bounded_step_is_the_shortest_that_reaches_the_goal(seed):
    random = np.random.default_rng(seed)
    slopes, low, high = random.normal(size=4), -random.random(4), random.random(4)
    wanted = 0.8 * slopes @ np.where(slopes * (-1) ** seed > 0, high, low)
    goal = {"type": "eq", "fun": lambda x: slopes @ x - wanted}
    best = minimize(lambda x: x @ x, np.zeros(4), bounds=list(zip(low, high, strict=True)), constraints=goal, tol=1e-12)
    assert bounded_step(slopes, wanted, low, high) == pytest.approx(best.x, abs=1e-5)


def test_a_goal_out_of_reach_ends_on_the_bounds():
    assert bounded_step(np.array([1.0, -2.0, 0.0]), 9.0, -np.ones(3), np.ones(3)).tolist() == [1, -1, 0]


def test_a_step_asks_no_more_than_the_pace_and_keeps_the_box_with_negative_gains():
    settings, gains = Settings.of([-2.0], [-1.0], 1.0), [Parameter("kp", 0, 0)]
    box = Box(Settings.of([-2.2], [-1.0], 1.0), Settings.of([-0.1], [-1.0], 1.0))
    prediction = Forecast(np.zeros((2, 1)), np.array([[[0.0]], [[-0.5]]]), np.zeros(1))

    def kp(correction, pace):
        # The first sample's violation is larger, but no gain can reach it.
        corrections = np.array([[9.0], [correction]])
        return adapted(settings, gains, box, prediction, corrections, np.ones(1), np.array([pace]), 0.25).kp[0, 0]

    assert [kp(0, 1), kp(1, 0.05), kp(1, 1), kp(-1, 1)] == pytest.approx([-2.0, -2.1, -2.2, -1.5])


def test_a_load_envelope_is_triggered_by_a_threshold_and_scaled_by_the_disturbance():
    assert SPECIFICATION.for_load(0, np.array([[0.09, -0.09]]), np.ones(2)) is None
    envelope = SPECIFICATION.for_load(0, np.array([[0.3, -0.2]]), np.array([0.4, 0.0]))
    assert [*envelope.low, *envelope.high] == pytest.approx([-0.16, -1.6, 0.8, 1.6])
    assert SPECIFICATION.for_load(0, np.array([[-0.3, 0.0]]), np.array([-9.0, 0.0])).low == pytest.approx([-2, -4])
    assert envelope.correction(0, np.ones((31, 2)))[[0, 30]].ravel() == pytest.approx([-0.2, 0, -0.9, -0.9])


def test_a_servo_envelope_is_scaled_by_the_setpoint_change():
    envelope = replace(SPECIFICATION, overshoot=0.3).for_setpoints(0, np.array([-4.0, 0.0]))
    assert [*envelope.low, *envelope.high, *envelope.band] == pytest.approx([-1.2, -1.6, 4.4, 1.6, 0.4, 0.1])
