from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from benchmarks.everyday.plant import Path, Plant
from gateway.app.simulation.site import SimulatedSite
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import IdentificationError, Identifier
from gateway.tuning.identify.inventories import Inventories
from gateway.tuning.model import Model
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from gateway.tuning.trace import CHANNELS, Trace
from tests.support.everyday import LEVEL, PRESSURE, case_with, site_of
from tests.support.plants import lag

BAND = 1j * np.geomspace(0.03, 0.15, 8)
"""Where these plants' loops would cross over."""
LAGS = Model.of([[lag(1.2, [40, 5], delay=4)]])
RUNNING = Settings.of([1.0], [0.03], 1.0)
INVERSE = Plant((Path(-1.5, (40.0, 12.0), 2.0, leads=(-10.0,)),), 1.0, (0.05,))
UNSTABLE = Plant((Path(1.5, (-200.0, 4.0), 4.0),), 2.0, (0.04,))


def moves(samples, loops, step):
    """Each setpoint goes up by 3 and back, after 15 to 70 s each time."""
    rng = np.random.default_rng(0)
    lengths = np.ceil(rng.uniform(15, 70, (loops, samples)) / step).astype(int)
    return np.transpose([np.repeat(3.0 * (np.arange(samples) % 2), each)[:samples] for each in lengths])


def identify(trace, *ran):
    size = ran[0].size
    return Identifier(np.outer([0.0, 100.0], np.ones(size)), np.full(size, 3.0), ran[0].dt[0], 200.0).estimate(
        trace, ran
    )


def from_simulator(plant, kp, ki, condition="quiet"):
    """The estimate from 800 s on the bundled simulator, which has the valves and sensors."""
    site = site_of(case_with(plant, kp, ki, 200.0, condition).site_file())
    simulated, step = SimulatedSite(site), site.units[0].sample
    setpoints = 50 + moves(round(800 / step), 1, step)[:, 0]
    trace = Trace(step, np.zeros((len(setpoints), len(CHANNELS), 1)))
    trace.auto[:], trace.sp[:, 0] = 1, setpoints
    for k, setpoint in enumerate(setpoints):
        simulated.write("unit.loop0.sp", setpoint)
        simulated._units["unit"].advance(plant.scans_per_sample)
        trace.pv[k], trace.op[k] = simulated.read("unit.loop0.pv"), simulated.read("unit.loop0.op")
    return identify(trace, Settings.of([kp], [ki], plant.scan))


def record(model, running=RUNNING, bends=None, load=0.0):
    """800 s of a model, under a load that the trace does not show."""
    rest, limits = np.full(model.size, 50.0), np.outer([0.0, 100.0], np.ones(model.size))
    simulation = Simulation(model, Experiment((), 0.0), OperatingPoint(rest, rest, limits, limits), 1.0, bends)
    trace = simulation.driven(running, moves(800, model.size, 1.0), load)
    trace.load[:] = 0
    trace.pv[:] += np.random.default_rng(1).normal(0, 0.03, trace.pv.shape)
    return trace


def mismatch(estimate, true):
    gap, size = np.abs(estimate.model.response(BAND) - true.response(BAND)), np.abs(true.response(BAND))
    return (gap / size.max(axis=2, keepdims=True)).max()


@pytest.mark.parametrize(
    ("plant", "kp", "ki", "seen"),
    [
        pytest.param(PRESSURE, 1.0, 0.03, lag(1.2, [40, 5], delay=4), id="lags"),
        pytest.param(LEVEL, 3.0, 0.01, lag(0.006, [8], delay=6, integrating=True), id="integrator"),
        pytest.param(INVERSE, -0.6, -0.012, lag(-1.5, [40, 12], [-10], 2), id="inverse response"),
        pytest.param(replace(PRESSURE, pv_filter=5.0), 1.0, 0.03, lag(1.2, [40, 5, 5], delay=3.5), id="filter"),
        pytest.param(replace(PRESSURE, pv_period=8.0), 1.0, 0.03, lag(1.2, [40, 5], delay=7.5), id="held"),
        pytest.param(replace(PRESSURE, pv_resolution=0.2), 1.0, 0.03, lag(1.2, [40, 5], delay=4), id="quantised"),
        pytest.param(replace(PRESSURE, scans_per_sample=3), 1.0, 0.03, lag(1.2, [40, 5], delay=4), id="slowly read"),
        pytest.param(UNSTABLE, -4.0, -0.03, lag(1.5, [-200, 4], delay=4), id="unstable"),
    ],
)
def test_the_response_that_the_controller_sees_is_found(plant, kp, ki, seen):
    estimate = from_simulator(plant, kp, ki)
    assert mismatch(estimate, Model.of([[seen]])) < 0.1 and estimate.errors[0] < 0.15
    assert is_stable(estimate.model, Settings.of([kp], [ki], plant.scan)) and estimate.backlash[0] < 0.25
    assert (np.roots(estimate.model.elements[0][0].den).real.max() > 1e-9) == (plant is UNSTABLE)


def test_backlash_is_measured_and_does_not_spoil_the_model():
    estimate = from_simulator(PRESSURE, 2.0, 0.05, "backlash")
    assert estimate.backlash == pytest.approx([1.0], abs=0.25) and mismatch(estimate, LAGS) < 0.1


def test_a_curved_valve_does_not_spoil_the_model():
    estimate = identify(record(LAGS, bends=np.array([0.015])), RUNNING)
    assert estimate.bends == pytest.approx([0.015], abs=0.004) and mismatch(estimate, LAGS) < 0.06


def test_a_missing_path_is_left_out_and_the_others_are_found():
    plant = Model.of([[lag(0.02, delay=5, integrating=True), None], [lag(0.5, [30], delay=12), LAGS.elements[0][0]]])
    running = Settings.of([1.5, 1.0], [0.015, 0.03], 1.0)
    estimate = identify(record(plant, running), running)
    assert estimate.model.elements[0][1] is None and mismatch(estimate, plant) < 0.05


def test_coupled_inventories_are_recognised():
    flows, valves = np.array([[-0.03, 0.02], [0.02, -0.025]]), np.array([[0.04, 0.0], [-0.01, 0.03]])
    tanks, running = Model.from_state_space(flows, valves, np.eye(2), [2.0, 4.0]), Settings.of([1, 1], [0.02] * 2, 1.0)
    estimate = identify(record(tanks, running), running)
    assert isinstance(estimate.fit.parts[0], Inventories) and mismatch(estimate, tanks) < 0.03


def test_the_error_grows_with_a_load_in_the_tests_band_and_not_with_a_slower_one():
    def estimate_under(size, band):
        load = lfilter(*butter(2, np.array(band) / np.pi, "band"), np.random.default_rng(2).normal(size=8000))[-800:]
        return identify(record(LAGS, load=size * (load - load[0])[:, None] / load.std()), RUNNING)

    slow, inside = estimate_under(5.0, (0.001, 0.004)), estimate_under(5.0, (0.03, 0.2))
    assert slow.errors[0] < 0.08 and mismatch(slow, LAGS) < 2 * slow.errors[0]
    assert inside.errors[0] > 2 * slow.errors[0]


@pytest.mark.parametrize("seed", range(3))
def test_no_model_under_a_heavy_load_is_unstable_on_the_running_settings(seed):
    ringing = Settings.of([4.0], [0.25], 1.0)
    load = lfilter([1.0], [1.0, -0.98], np.random.default_rng(seed).normal(0, 0.8, (800, 1)), axis=0)
    estimate = identify(record(LAGS, ringing, load=load), ringing)
    assert is_stable(LAGS, ringing) and all(is_stable(model, ringing) for model in estimate.models)


def test_a_fit_that_contradicts_settings_that_ran_stably_is_refused():
    with pytest.raises(IdentificationError, match="unstable on settings that ran stably"):
        identify(record(LAGS), RUNNING, Settings.of([40.0], [4.0], 1.0))
