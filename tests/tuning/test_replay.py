import numpy as np
import pytest
from scipy.signal import lfilter

from gateway.tuning.costs import IAE, METRICS, Objective
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.search.cost import Cost
from gateway.tuning.search.replay import measure, replay
from gateway.tuning.search.simulation_setup import SimulationSetup
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from tests.support.plants import WOOD_BERRY
from tests.support.signoffs import HOLD, pi, pressure, signoff_of

OLD, SAMPLES = pi(1.0, 0.025), 600


def plant_of(model):
    return Simulation(model, Experiment((), 0.0), OperatingPoint.unlimited(model.size), 1.0)


def run(model, settings, wander):
    """Setpoint moves under a hidden load. Every run has the same load, times `wander`."""
    time = np.arange(SAMPLES)[:, None]
    load = lfilter([0.2], [1, -0.98], np.random.default_rng(0).normal(size=(SAMPLES, model.size)) * (time > 1), axis=0)
    trace = plant_of(model).driven(settings, time // (70 + 25 * np.arange(model.size)) % 2, wander * load)
    trace.load[:] = 0
    return trace


def measured(settings, wander):
    blank, experiment = np.zeros((len(METRICS), 1)), Experiment((Step(0.0, 0, "setpoint", 1.0),), HOLD)
    scene = SimulationSetup(experiment, OperatingPoint.unlimited(1), 1.0, HOLD)
    objective = Objective(blank, blank, np.full(1, 0.05), np.zeros(1))
    cost = Cost(signoff_of(OLD, noise=0.0), scene, objective, False, False, (), 0.0)
    return measure(cost, run(pressure(), settings, wander), settings)


@pytest.mark.parametrize(
    ("model", "old", "new"),
    [
        (pressure(), OLD, pi(2.5, 0.07, b=0.6)),
        (pressure(), OLD, pi(2.5, 0.07, kd=4.0)),
        (WOOD_BERRY, Settings.of([0.2, -0.04], [0.02, -0.003], 1.0), Settings.of([0.4, -0.08], [0.04, -0.005], 1.0)),
    ],
)
def test_a_replay_equals_a_rerun_of_the_old_settings_on_the_same_load(model, old, new):
    trial, rerun = run(model, new, 1.0), run(model, old, 1.0)
    replayed = replay(plant_of(model), trial, new, old)
    assert np.abs(trial.pv - rerun.pv).max() > 0.1
    assert replayed.pv == pytest.approx(rerun.pv, abs=1e-8) and replayed.op == pytest.approx(rerun.op, abs=1e-8)


def test_identical_settings_cost_one():
    found = measured(OLD, 3.0)
    assert (found.cost, found.expected, found.spread) == pytest.approx((1, 1, 0), abs=1e-9)


def test_a_load_that_calms_down_during_the_trial_does_not_pass_for_a_gain():
    baseline, worse = measured(OLD, 6.0), measured(pi(0.7, 0.015), 0.5)
    assert worse.metrics[IAE] < 0.6 * baseline.metrics[IAE] and worse.cost > 1


def test_a_load_that_grows_during_the_trial_does_not_hide_a_gain():
    baseline, better = measured(OLD, 0.5), measured(pi(2.2, 0.06), 6.0)
    assert better.metrics[IAE] > baseline.metrics[IAE] and np.log(better.cost) < -2 * better.spread < 0
