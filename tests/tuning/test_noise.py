import numpy as np
import pytest
from scipy.signal import lfilter

from gateway.tuning.trace import noise_level, update_period


def filtered(lag, shape):
    """Noise of standard deviation 0.04 behind a filter of `lag` samples."""
    keep = np.exp(-1 / lag)
    white = np.random.default_rng(0).normal(0, 0.04, (shape[0] + 100, shape[1]))
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], white, axis=0)[100:]


@pytest.mark.parametrize("lag", [0.1, 1, 2, 5])
@pytest.mark.parametrize(("samples", "tolerance"), [(75, 0.3), (2000, 0.06)])
def test_filtered_noise_is_measured_in_full_on_a_trend(lag, samples, tolerance):
    values = filtered(lag, (samples, 40)) + 0.01 * np.arange(samples)[:, None]
    assert np.median(noise_level(values)) == pytest.approx(0.04, rel=tolerance)


def test_steps_and_slow_movement_are_not_noise():
    time = np.arange(1000)[:, None]
    values = filtered(0.1, (1000, 5)) + 3 * (time // 130 % 2) + np.sin(time / 15)
    assert noise_level(values) == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize("resolution", [0.01, 0.05, 0.1])
def test_rounding_counts_as_noise(resolution):
    values = np.round(filtered(2, (1000, 5)) / resolution) * resolution
    assert noise_level(values) == pytest.approx(values.std(axis=0), rel=0.15)


@pytest.mark.parametrize("period", [1, 5, 30])
def test_a_held_value_is_measured_at_its_updates(period):
    values = filtered(0.1, (60, 20)).repeat(period, axis=0)[3:]
    assert update_period(values[:, 0]) == period
    assert np.median(noise_level(values)) == pytest.approx(0.04, rel=0.15)


def test_a_constant_has_no_noise():
    assert noise_level(np.ones(30)) == 0
