import numpy as np
import pytest

from gateway.tuning.control_law import acts_as_stated, term_strengths
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

LIMITS, HOLD = np.array([-100.0, 100.0]), 75.0


def step_response(kp, ki, delay, step_at, noise, rng):
    """A PI loop on a delayed lag, sampled once a time unit."""
    data, state, integral = np.zeros((step_at + 60, 5, 1)), 0.0, 0.0
    for k in range(len(data)):
        state += 0.05 * ((data[k - delay, 2, 0] if k >= delay else 0.0) - state)
        sp, pv = float(k >= step_at), state + noise * rng.standard_normal()
        integral += ki * (sp - pv)
        data[k, :, 0] = sp, pv, kp * (sp - pv) + integral, 0.0, 1.0
    return Trace(1.0, data)


@pytest.mark.parametrize("seed", range(12))
def test_no_part_of_a_response_contradicts_the_true_form_or_clears_a_wrong_one(seed):
    rng = np.random.default_rng(seed)
    kp, ki, step_at = rng.uniform(0.5, 3), rng.uniform(0.03, 0.15), int(rng.integers(30, 40))
    trace = step_response(kp, ki, int(rng.integers(1, 6)), step_at, (0.0, 0.003)[seed % 2], rng)
    true = Settings.of(kp, ki, 1.0)
    wrong = [Settings.of(kp, 60 * ki, 1.0), Settings.of(kp, ki / 60, 1.0), Settings.of(-kp, -ki, 1.0)]
    for length in range(step_at, len(trace)):
        assert not any(each and each.contradicts for each in term_strengths(trace[:length], true, 0, LIMITS, HOLD))
        assert not any(acts_as_stated(trace[:length], each, 0, LIMITS, HOLD) for each in wrong)
    assert acts_as_stated(trace, true, 0, LIMITS, HOLD)
