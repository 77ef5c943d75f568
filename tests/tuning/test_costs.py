import numpy as np
import pytest

from gateway.tuning.costs import IAE, METRICS, TV, Objective
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace, noise_level

ONES = np.ones((len(METRICS), 1))


def step_trace(error, op, step):
    """A unit setpoint step after one sample of rest."""
    data = np.zeros((len(error) + 1, 5, 1))
    data[1:, 0, 0], data[1:, 1, 0], data[1:, 2, 0], data[:, 4] = 1, 1 - error, op, 1
    return Trace(step, data)


def objective(noise=0.0):
    return Objective(ONES, ONES, np.array([noise]), np.array([0.02]))


def test_metrics_of_a_first_order_response():
    time = np.arange(0, 60, 0.001)
    trace = step_trace(np.exp(-time / 3), 2 - np.exp(-time), 0.001)
    metrics = objective().measure(trace, Settings.of([1], [1], 0.001))[:, 0]
    assert metrics == pytest.approx([3, 1.5, 9, 2, 3 * np.log(50), 0], rel=2e-3, abs=1e-9)


def test_overshoot_of_a_second_order_response():
    time = np.arange(0, 40, 0.01)
    error = np.exp(-0.5 * time) * np.cos(np.sqrt(0.75) * time - np.pi / 6) / np.sqrt(0.75)
    metrics = objective().measure(step_trace(error, 0 * time, 0.01), Settings.of([1], [1], 0.01))
    assert metrics[METRICS.index("overshoot"), 0] == pytest.approx(0.163, abs=1e-3)


def test_travel_counts_the_moves_between_slow_samples():
    noise = np.random.default_rng(0).normal(0, 0.1, 40000)
    fast = Settings.of([2], [0], 0.05)
    whole = objective(0.1).measure(step_trace(noise, 2 * noise, 0.05), fast)
    slow = objective(0.1).measure(step_trace(noise[::4], 2 * noise[::4], 0.2), fast)
    expected = objective(0.1).expect(step_trace(np.zeros(10000), np.zeros(10000), 0.2), fast)
    for other in (slow, expected):
        assert other[[IAE, TV]] == pytest.approx(whole[[IAE, TV]], rel=0.02)


def test_noise_is_measured_through_a_trend():
    time = np.arange(3000)[:, None]
    values = 0.05 * time + np.random.default_rng(0).normal(0, [0.2, 3.0], (3000, 2))
    assert noise_level(values) == pytest.approx([0.2, 3.0], rel=0.08)
