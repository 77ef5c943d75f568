from dataclasses import replace

import numpy as np
import pytest

from benchmarks.everyday.plant import PI
from benchmarks.everyday.response import ClosedLoop
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.model import Model
from gateway.tuning.performance import Performance
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from tests.support.everyday import PRESSURE
from tests.support.plants import WOOD_BERRY, lag, random_model, random_settings, scaled_box, spectral_radius


def performance_of(model, running, hold, noise=0.0):
    ones = np.ones(model.size)
    return Performance([model], running, scaled_box(running, 10), hold, np.array([ones, ones]), noise * ones)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (Model.of([[lag(2.0, [8, 1], delay=1.3)]]), Settings.of([1.2], [0.25], 0.1, b=0.7)),
        (Model.of([[lag(-0.2, [1], delay=1, integrating=True)]]), Settings.of([-1.2], [-0.1], 0.1)),
        (Model.of([[lag(1.0, [6, 2], [-2], 0.5)]]), Settings.of([1.0], [0.2], 0.1, kd=0.5, tf=0.3)),
        (WOOD_BERRY, Settings.of([0.375, -0.075], [0.045, -0.0032], 0.1)),
    ],
)
def test_step_figures_agree_with_a_simulation(model, settings):
    figures = performance_of(model, settings, 60.0)(settings)

    def errors_after(kind, loop):
        experiment = Experiment((Step(0.0, loop, kind, 1.0),), 1800.0)
        return Simulation(model, experiment, OperatingPoint.unlimited(model.size), 0.1).run(settings).error

    errors = np.array([[errors_after(kind, i) for i in range(model.size)] for kind in ("setpoint", "load")])
    own = np.diagonal(errors, axis1=1, axis2=3)
    for horizon, samples in enumerate((600, 18000)):
        areas = [np.abs(own[:, :samples]).sum(axis=1), np.abs(errors[:, :, :samples]).sum(axis=(1, 2))]
        assert figures.errors[0, :, horizon] == pytest.approx(0.1 * np.stack(areas, axis=1), rel=0.05)
    assert figures.overshoot[0] == pytest.approx(np.maximum(-own[0].min(axis=0), 0), abs=0.02)
    assert figures.excursion[0] == pytest.approx(np.abs(own[1]).max(axis=0), rel=0.03)


@pytest.mark.parametrize(("kp", "ki"), [(0.5, 0.01), (2.0, 0.06), (4.0, 0.25)])
def test_ms_and_noise_agree_with_the_benchmarks_own_loop(kp, ki):
    settings, true = Settings.of([kp], [ki], 1.0), ClosedLoop(PRESSURE).figures(PI(np.array([kp]), np.array([ki])))
    figures = performance_of(Model.of([[lag(1.2, [40, 5], delay=4)]]), settings, 200.0, 0.05)(settings)
    assert 1 / figures.modulus_margin[0] == pytest.approx(true.ms, rel=0.02)
    assert figures.noise[0] == pytest.approx(true.noise, rel=0.02)


def test_the_clearances_sign_agrees_with_the_exact_eigenvalues():
    rng, verdicts = np.random.default_rng(0), []
    while len(verdicts) < 120:
        model = random_model(rng, int(rng.integers(1, 4)))
        running = random_settings(rng, model)
        if spectral_radius(model, running) >= 1:
            continue
        performance = performance_of(model, running, 10 * np.max(np.diag(running.kp) / np.diag(running.ki)))
        for kp, ki in 10 ** rng.uniform(-0.3, 1.2, (4, 2)):
            settings = replace(running, kp=kp * running.kp, ki=ki * running.ki)
            modulus_margin = performance(settings).modulus_margin.min()
            # On the very edge of stability the grid cannot tell, and either sign is refused.
            if abs(modulus_margin) > 0.1:
                verdicts.append((modulus_margin > 0, spectral_radius(model, settings) < 1))
    found, exact = np.transpose(verdicts)
    assert np.array_equal(found, exact) and 20 < exact.sum() < 100


def test_an_unstable_plant_needs_enough_gain_as_well():
    model, running = Model.of([[lag(1.0, [-20.0], delay=1)]]), Settings.of([-5.0], [-0.3], 0.1)
    performance = performance_of(model, running, 40.0)
    signs = [np.sign(performance(Settings.of([kp], [-0.05], 0.1)).modulus_margin[0, 0]) for kp in (-0.6, -8.0, -45.0)]
    assert signs == [-1, 1, -1]
