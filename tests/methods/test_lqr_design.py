from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from gateway.methods.lqr.indices import indices_of
from gateway.methods.lqr.realisation import DesignError, StateSpace, realise
from gateway.methods.lqr.screening import DesignSpec, Stage, screen
from gateway.methods.lqr.synthesis import Weights, derivative, diagonalised, integral, proportional, under_pi
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Box, Settings

REACTOR = StateSpace(
    np.array([[-9.998, -0.04679], [1799.6, 7.325]]), np.array([[0.009, 0], [-0.8854, -0.8775]]), np.eye(2)
)
CHEN = np.array([[5783, 27.81], [-8724, -137.7]]), np.array([[63687, 252.6], [-30645, -1129]])
POINTS = 1j * np.geomspace(0.01, 10, 9)


def response(plant):
    return np.array([plant.c @ np.linalg.solve(s * np.eye(len(plant.a)) - plant.a, plant.b) for s in POINTS])


def test_a_state_space_model_gets_its_own_states_back():
    for found, given in zip(realise(Model.from_state_space(*REACTOR)), REACTOR, strict=True):
        assert found == pytest.approx(given, abs=1e-6)


def test_a_realisation_keeps_leads_and_shares_integrators():
    ramp, lead = Element.from_lags(0.5, [2.0], integrating=True), Element.from_lags(-2.0, [1.0, 5.0], [3.0])
    model = Model.of([[ramp, Element.from_lags(0.1, integrating=True)], [None, lead]])
    plant = realise(model)
    assert len(plant.a) == 4 and response(plant) == pytest.approx(model.response(POINTS))


def test_models_that_cannot_be_realised_are_refused():
    with pytest.raises(DesignError, match="needs a lag or a delay"):
        realise(Model.of([[Element.from_lags(2.0)]]))
    with pytest.raises(DesignError, match="adds up to the delay 1"):
        realise(Model.of([[Element.from_lags(2.0, [3.0], delay=1.0)]]), [[0.4, 0.4]])


def test_the_derivative_added_to_a_pi_is_a_fixed_point():
    weights = Weights(np.array([1000.0, 1.0]), np.array([100.0, 100.0]))
    kd = derivative(REACTOR, *CHEN, weights)
    a, b, c = under_pi(REACTOR, *CHEN)
    rate = -np.linalg.solve(np.eye(2) + c @ b @ kd, c @ a)
    riccati = solve_continuous_are(a, b, rate.T @ np.diag(weights.q) @ rate, np.diag(weights.r))
    assert kd.all() and kd == pytest.approx(-b.T @ riccati @ np.linalg.pinv(rate) / 100, rel=1e-4)


def test_eigenvalues_go_to_their_own_loops():
    assert np.diag(diagonalised(CHEN[0])) == pytest.approx([5741.7, -96.44], rel=1e-3)
    assert np.diag(diagonalised(CHEN[0][::-1, ::-1])) == pytest.approx([-96.44, 5741.7], rel=1e-3)


def test_a_pv_that_nothing_moves_has_no_design():
    plant, weights = realise(Model.of([[Element.from_lags(1.0, [1.0]), None], [None, None]])), Weights(*np.ones((2, 2)))
    with pytest.raises(DesignError):
        integral(plant, proportional(plant, weights), weights)


def test_indices_match_the_integrals_of_a_known_response():
    # PID (2 + 3/s + s) on 1/(s + 1): each signal, less its impulse, is (b1·s + b0) / (2s² + 3s + 3).
    plant = realise(Model.of([[Element.from_lags(1.0, [1.0])]]))
    found = indices_of(plant, Settings.of(2.0, 3.0, 0.1, kd=1.0))

    def squared(b1, b0):
        return (b1**2 * 3 + b0**2 * 2) / (2 * 2 * 3 * 3)

    assert (found.iy[0], found.iu[0]) == pytest.approx((squared(1, 1), squared(-0.5, 0.5)))
    assert (found.load_iy[0], found.load_iu[0]) == pytest.approx((squared(0, 1), squared(1, 1)))
    assert found.phi == pytest.approx(np.sqrt(15) / 3)
    assert indices_of(plant, Settings.of(2.0, -3.0, 0.1)) is None


def test_screening_trades_error_for_margin_and_keeps_the_ranges():
    model = Model.of([[Element.from_lags(2.0, [2.0], delay=0.5)]])
    stages = {name: Stage(np.ones(1), [[-1.0, -0.5, 0.0, 0.5, 1.0, 1.5]]) for name in ("kp", "ki")}
    running = Settings.of(0.1, 0.1, 0.1)
    limits = Box(running.slowed([0], 0.01), running.slowed([0], 100))
    problem = DesignSpec(model, realise(model), stages, running, limits, np.ones(1), 0.3)
    bold, careful = (screen(replace(problem, margin=margin), diagonal=False) for margin in (0.3, 1.0))
    assert 0.3 <= bold.margin < 1.0 <= careful.margin and bold.indices.iy < careful.indices.iy
    capped = screen(replace(problem, limits=Box(limits.low, Settings.of(0.3, 9.0, 0.1))), diagonal=False)
    assert capped.settings.kp <= 0.3 < bold.settings.kp
