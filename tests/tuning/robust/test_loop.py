from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from gateway.tuning.model import Element, Model
from gateway.tuning.robust.aliasing import ANGLES, alias_limits
from gateway.tuning.robust.loop import FeedbackLoop, is_stable
from gateway.tuning.settings import Settings
from tests.support.plants import (
    WOOD_BERRY,
    lag,
    random_element,
    random_model,
    random_settings,
    spectral_radius,
)


def times(settings, factor):
    return replace(settings, kp=settings.kp * factor, ki=settings.ki * factor)


def test_agrees_with_closed_loop_eigenvalues():
    verdicts = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        model = random_model(rng, rng.integers(1, 5))
        settings = random_settings(rng, model)
        if seed % 3 == 0:
            settings.ki[0] = 0
        if seed % 6 == 0:
            settings.kp[0] = 0
        if seed % 4 == 1:
            settings = replace(settings, kd=settings.kp * settings.dt * 2, tf=settings.dt * rng.random())
        verdicts.append(is_stable(model, settings))
        assert verdicts[-1] == (spectral_radius(model, settings) < 1), seed
    assert 30 < sum(verdicts) < 100


@pytest.mark.parametrize("copies", [1, 2])
def test_finds_the_edge_of_stability_even_for_a_double_pole(copies):
    element = lag(2, [5], delay=3.3)
    model = Model.of([[element if i == j else None for j in range(copies)] for i in range(copies)])
    settings = Settings.of([1] * copies, 0.1, 0.5)
    edge = brentq(lambda factor: spectral_radius(model, times(settings, factor)) - 1, 0.1, 10)
    assert is_stable(model, times(settings, edge * (1 - 1e-5)))
    assert not is_stable(model, times(settings, edge * (1 + 1e-5)))


def test_several_sample_times_come_close_to_one():
    settings = Settings.of([0.4, -0.08], [0.04, -0.004], 0.5)
    edge = brentq(lambda factor: spectral_radius(WOOD_BERRY, times(settings, factor)) - 1, 1, 10)
    mixed = replace(settings, dt=np.array([0.5, 0.501]))
    assert is_stable(WOOD_BERRY, times(mixed, 0.98 * edge))
    assert not is_stable(WOOD_BERRY, times(mixed, 1.02 * edge))


@pytest.mark.parametrize(("kp", "stable"), [(0.95, True), (1.05, False)])
def test_a_delay_of_a_thousand_samples(kp, stable):
    assert is_stable(Model.of([[lag(1, [2], delay=1000)]]), Settings.of(kp, 0, 1)) == stable


@pytest.mark.parametrize(("ki", "stable"), [(1e-8, True), (-1e-8, False)])
def test_a_very_slow_pole_counts(ki, stable):
    assert is_stable(Model.of([[lag(1, [2], delay=1)]]), Settings.of(0.5, ki, 0.1)) == stable


def test_two_integrators_on_one_degree_of_freedom_are_not_stable():
    model = Model.of([[lag(1, [1]), lag(2, [3])], [lag(2, [4]), lag(4, [1])]])
    assert not is_stable(model, Settings.of([0.1, 0.1], 0.01, 0.1))


@pytest.mark.parametrize(
    ("element", "message"),
    [
        (lag(1, [-5, -5]), "repeated unstable pole"),
        (Element((1,), (1, 0, 1)), "undamped pole"),
        (Element((1,), (1, 0, 0)), "one integrator"),
        (lag(1, leads=[1]), "not causal"),
        (lag(1, [1], delay=-1), "not causal"),
        (lag(np.nan, [1]), "not finite"),
    ],
)
def test_refuses_a_model_that_it_cannot_analyse(element, message):
    with pytest.raises(ValueError, match=f"output 1 to measurement 1.*{message}"):
        is_stable(Model.of([[element]]), Settings.of(1, 1, 1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (Settings.of(1, 1, 1), "2 loops"),
        (Settings.of([1, np.inf], 1, 1), "kp"),
        (Settings.of([1, 1], 1, 0), "dt must be positive"),
    ],
)
def test_refuses_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        is_stable(WOOD_BERRY, settings)


def test_alias_limits_cover_the_gap_to_the_sampled_response():
    rng, angles = np.random.default_rng(0), np.linspace(0.01, np.pi, 50)
    for index in range(200):
        element, longest = random_element(rng, 1.0, 1.0, index % 5 == 0), 10 ** rng.uniform(-1.5, 2)
        dt = longest * rng.uniform(0.5, 1)
        s, difference = 1j * angles / dt, -np.expm1(-1j * angles)
        gap = Model.of([[element]]).sampled_response(s, dt)[:, 0, 0] - element.response(s) * difference / (s * dt)
        assert np.all(np.abs(gap / difference) <= np.interp(angles, ANGLES, alias_limits(element, longest)))


def test_a_resonance_that_elements_share_leaves_no_interval_without_width():
    """A proof over such an interval fails its recheck, so sound settings would be refused."""
    lags = np.random.default_rng(0).uniform(0.5, 2, (3, 3))
    rows = [[Element((1.0,), tuple(np.polymul([1, 0.8, 1], [each, 1])), 0.0) for each in row] for row in lags]
    loop = FeedbackLoop.of(Model(tuple(map(tuple, rows))), Settings.of([0.1] * 3, [0.01] * 3, 0.05))
    assert np.diff(np.log(loop.smooth_grid(0.01, 10.0))).min() > 1e-6
