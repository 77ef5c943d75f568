import math

import numpy as np
import pytest

from benchmarks.relay_batch import BATCH, trial
from gateway.tuning.identify.fotd import Fotd, fit_relay
from gateway.tuning.model import Model
from gateway.tuning.relay import Relay, relay_test_on
from gateway.tuning.rules import effective_fotd, simc, simc_box
from gateway.tuning.settings import Box, Settings


@pytest.mark.parametrize("true", [Fotd(2.0, 3.0, 1.0), Fotd(-40.0, 0.5, 2.3), Fotd(-0.05, math.inf, 1.7)])
@pytest.mark.parametrize("at_rest", [True, False])
def test_a_relay_test_gives_the_model_back(true, at_rest):
    step, time = 0.02, np.arange(5000) * 0.02
    size = abs(true.gain)
    upset = np.random.default_rng(0).normal(0, 0.005 * size, len(time))
    upset += 0 if at_rest else 0.02 * size * np.exp(-time / true.lag)
    test = relay_test_on(true.response(np.ones(len(time)), step), Relay(1.0, 0.05 * size), upset)
    fit = fit_relay(*test, step)
    assert fit.evaluations <= 240
    assert (fit.model.gain, fit.model.lag) == pytest.approx((true.gain, true.lag), rel=0.08)
    assert fit.model.delay == pytest.approx(true.delay, rel=0.04)


def test_simc_and_the_bounds_of_the_papers_third_loop():
    model = Fotd(0.327, 4.79, 13.77)
    assert simc(model, 0.05) == pytest.approx((0.53, 0.11), abs=0.003)
    limits = Box(Settings.of([0], [0], 0.001, b=0), Settings.of([9], [9], 9.0))
    box = simc_box([model], limits, Settings.of([0.53], [0.11], 0.05))
    ends = [each.kp[0, 0] for each in (box.low, box.high)] + [each.ki[0, 0] for each in (box.low, box.high)]
    assert [*ends, box.low.dt[0], box.high.dt[0]] == pytest.approx([0.42, 0.706, 0.088, 0.147, 0.048, 0.24], rel=0.01)


def test_simc_for_an_integrator():
    assert simc(Fotd(-0.05, math.inf, 0.9), 0.2) == pytest.approx((-10, -1.25))


def test_a_model_reduces_to_what_a_relay_would_find():
    found = effective_fotd(Model.of([[Fotd(-3.0, 8.0, 2.0).element]]), Settings.of([-0.1], [-0.01], 0.1), 0, 60.0)
    assert (found.gain, found.lag, found.delay) == pytest.approx((-3, 8, 2), rel=0.06)


def test_simc_from_the_fit_is_stable_across_the_test_batch():
    evaluations, peaks = np.array([trial(process, seed) for seed, process in enumerate(BATCH) if seed % 6 == 0]).T
    assert len(BATCH) == 133 and np.median(evaluations) <= 240 and peaks.max() < 3
