import numpy as np
import pytest

from gateway.methods.richter.inventory import element, mu_bounds, q_cost, tight_simc
from gateway.tuning.costs import ISE, ITAE, METRICS, Objective
from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.model import Element, Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Box, Settings

START = Settings.of([0.5], [0.1], 0.01)
LIMITS = Box(Settings.of([0.01], [0.001], 0.01), Settings.of([3.0], [10.0], 0.01))


@pytest.mark.parametrize(
    ("gain", "lag", "kc", "reset_time"), [(-2.51, 0.362, -4.0, 0.145), (-3.22, 0.448, -3.1, 0.179)]
)
def test_simc_gives_the_thesis_table(gain, lag, kc, reset_time):
    kp, ki = tight_simc(Fotd(gain, lag, 0.0), 1e-6)
    assert (kp, kp / ki) == pytest.approx((kc, reset_time), rel=0.01)


def bounds_at(delay):
    model = Model.of([[Element.from_lags(2.0, [2.0], delay=delay)]])
    return model, mu_bounds(model, START, element(0, 0), LIMITS)


def test_bounds_grow_up_to_the_sites_range():
    assert bounds_at(0.05)[1].high.kp[0, 0] == 3.0


def test_bounds_shrink_to_what_is_stable():
    model, box = bounds_at(3.0)
    assert START in box and 0.5 < box.high.kp[0, 0] < 1.0
    assert disk_margin(model, box.high) >= 0.1


def test_an_unstable_start_has_no_bounds():
    assert bounds_at(3.0)[1] and not mu_bounds(bounds_at(3.0)[0], LIMITS.high, element(0, 0), LIMITS)


def test_q_is_in_centimetres_and_seconds_on_a_site_in_metres_and_minutes():
    metrics = np.zeros((len(METRICS), 1))
    objective = q_cost(Objective(metrics, metrics, np.zeros(1), np.zeros(1)), np.array([0.03]), 0.5)
    metrics[ISE], metrics[ITAE] = 7 / (1e4 * 60), 11 / (100 * 3600)
    assert objective.cost(metrics) == pytest.approx(0.2 * 7 + 0.8 * 11)
