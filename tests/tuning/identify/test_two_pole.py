import numpy as np
import pytest
from scipy.signal import step

from gateway.tuning.identify.two_pole import fit_two_pole

TIMES = 0.01 * np.arange(2001)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
def test_recovers_two_poles_and_a_zero_through_noise_at_any_scale(scale):
    response = step(([-2.5 * 5.8, -2.5], np.convolve([0.36, 1], [8.4, 1])), T=TIMES)[1][1:]
    fit = fit_two_pole(scale * (response + np.random.default_rng(0).normal(0, 0.01, 2000)), 0.01 * scale)
    assert np.array([fit.gain, fit.lead, fit.fast, fit.slow]) / scale == pytest.approx([-2.5, 5.8, 0.36, 8.4], rel=0.05)
    assert (fit.reduced().gain, fit.reduced().lag) == (fit.gain, fit.fast)


@pytest.mark.parametrize("seed", range(4))
def test_a_single_lag_gets_no_spurious_fast_pole(seed):
    response = 2 * (1 - np.exp(-TIMES[1:] / 3)) + np.random.default_rng(seed).normal(0, 0.02, 2000)
    model = fit_two_pole(response, 0.01).reduced()
    assert (model.gain, model.lag) == pytest.approx((2, 3), rel=0.2)
