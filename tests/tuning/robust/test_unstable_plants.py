"""Open-loop unstable models, against the eigenvalues of the exact sampled closed loop."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import matrix_balance
from scipy.optimize import brentq

from gateway.tuning.model import Element, Model
from gateway.tuning.robust.aliasing import ANGLES, alias_limits
from gateway.tuning.robust.certificate import Certificate, certify, largest_box
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.robust.margins import MarginBands, disk_margin
from gateway.tuning.robust.poles import stable_poles, unstable_count
from gateway.tuning.settings import Box, Settings
from tests.support.plants import lag, points_in, scaled_box, spectral_radius

REACTOR = Model.of([[lag(-1, [-10, 1], delay=0.7)]])


def random_case(seed):
    """A model whose first row, and perhaps others, has one unstable pole; and PI settings that may hold it."""
    rng = np.random.default_rng(seed)
    size, time = rng.integers(1, 4), 10 ** rng.uniform(-2, 3)
    pv_units, op_units = 10 ** rng.uniform(-3, 3, (2, size))
    slow = time * (rng.uniform(5, 40, size) if seed % 4 else np.full(size, 12.0))
    unstable = (rng.random(size) < 0.5) | (np.arange(size) == 0)

    def element(i, j):
        if i != j and rng.random() < 0.2:
            return None
        sign = -1 if unstable[i] and (i == j or rng.random() < 0.6) else 1
        gain = (sign if i == j else rng.uniform(-0.5, 0.5)) * pv_units[i] / op_units[j]
        lags = [sign * slow[i] * (1 + 1e-11 * rng.normal()), time * rng.uniform(0.1, 1)]
        return lag(gain, lags, delay=time * rng.uniform(0, 1.5))

    model = Model.of([[element(i, j) for j in range(size)] for i in range(size)])
    kp = slow / time * 10 ** rng.uniform(-1.2, 0, size) * op_units / pv_units
    return model, Settings.of(kp, kp / time / 10 ** rng.uniform(0.8, 2, size), time * rng.uniform(0.15, 0.5)), rng


def radius(model, settings):
    """The largest closed-loop eigenvalue, with one state for each row's unstable pole."""
    n, dt = model.size, settings.dt[0]
    stable, runaway = [], []
    for i, j, element in model.entries():
        pole = np.roots(element.den).real.max()
        if pole > 0:
            rest = np.polydiv(element.den, [1, -pole])[0]
            residue = element.num[0] / np.polyval(rest, pole)
            runaway.append((i, j, Element((residue,), (1.0, -pole), element.delay).sampled(dt)))
            element = Element((-residue * rest[0],), tuple(rest), element.delay)
        stable.append((i, j, element.sampled(dt)))
    depth = max(part.shift for _, _, part in stable) + 1
    sizes = [n * depth, n, n, *(len(part.c) for _, _, part in stable)]
    past, integral, shared, *states = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    y = shared.copy()
    for (i, _, part), x in zip(stable, states, strict=True):
        y[i] += part.c @ x
    integral = (integral - dt * settings.ki @ y) * settings.ki.any(axis=1)[:, None]
    inputs = np.concatenate([(integral - settings.kp @ y)[None], past.reshape(depth, n, -1)])

    def driven(part, j):
        return np.outer(part.early, inputs[part.shift + 1, j]) + np.outer(part.late, inputs[part.shift, j])

    rates = {i: part.phi[0, 0] for i, _, part in runaway}
    shared = shared * np.array([rates.get(i, 0.0) for i in range(n)])[:, None]
    for i, j, part in runaway:
        shared[i] += part.c @ driven(part, j)
    states = [part.phi @ x + driven(part, j) for (_, j, part), x in zip(stable, states, strict=True)]
    step = np.vstack([*inputs[:-1], integral, shared, *states])
    return np.abs(np.linalg.eigvals(matrix_balance(step)[0])).max()


def times(settings, factors):
    column = np.reshape(factors, (-1, 1))
    return replace(settings, kp=settings.kp * column, ki=settings.ki * column)


def test_stability_agrees_with_eigenvalues_also_with_a_loop_in_manual():
    verdicts = []
    for seed in range(200):
        model, settings, rng = random_case(seed)
        if seed % 5 == 0:
            settings = times(settings, np.arange(model.size) != rng.integers(model.size))
        verdicts.append(is_stable(model, settings))
        assert verdicts[-1] == (radius(model, settings) < 1), seed
    assert 40 < sum(verdicts) < 160


def test_gains_may_change_by_what_the_margin_says_and_the_bands_find_the_same_peak():
    checked = 0
    for seed in range(50):
        model, settings, rng = random_case(seed)
        margin = disk_margin(model, settings)
        assert (margin > 0) == (radius(model, settings) < 1), seed
        if margin > 0.05:
            checked, factor = checked + 1, (2 + 0.99 * margin) / (2 - 0.99 * margin)
            for _ in range(4):
                assert radius(model, times(settings, factor ** rng.choice([-1, 1], model.size))) < 1, seed
            # The bands' fixed grid blunts a very sharp peak.
            banded = 1 / MarginBands(model, settings).peaks(settings).max()
            assert banded == pytest.approx(margin, rel=0.03 if margin > 0.25 else 0.2), seed
    assert checked > 10


def test_no_certified_box_holds_an_unstable_setting():
    certified = 0
    for seed in range(30):
        model, settings, rng = random_case(seed)
        outer, margin = scaled_box(settings, 8), (0.0, 0.15)[seed % 2]
        if seed % 3 == 0:
            outer = Box(outer.low, replace(outer.high, dt=settings.dt * 6))
        if certificate := largest_box(model, settings, outer, margin):
            certified += 1
            assert Certificate.from_json(certificate.to_json()).recheck(), seed
            for index, point in enumerate(points_in(certificate.box, rng, 16)):
                assert radius(model, point) < 1, seed
                assert index % 8 or disk_margin(model, point) >= margin, seed
    assert certified > 8


def test_a_box_ends_at_the_least_gain_that_holds_the_plant():
    settings = Settings.of(3, 0.1, 0.2)
    edge = brentq(lambda factor: spectral_radius(REACTOR, times(settings, factor)) - 1, 0.1, 1)
    for share, certified in [(1.1, True), (0.99, False)]:
        box = Box(*(Settings.of(kp, 0.1 * edge, 0.2) for kp in (3 * edge * share, 3)))
        assert certify(REACTOR, box, 0).certified == certified


def test_small_gain_proves_nothing_on_an_unstable_plant():
    weak = Settings.of(0.01, 0, 0.2)
    assert disk_margin(REACTOR, weak) == 0 and certify(REACTOR, scaled_box(weak, 2), 0).mu is None
    mirrored = certify(Model.of([[lag(1, [10, 1], delay=0.7)]]), scaled_box(weak, 2), 0)
    assert mirrored.recheck() and not replace(mirrored, model=REACTOR).recheck()


def test_mixed_sample_times_agree_with_one_away_from_the_edge():
    for seed in range(60):
        model, settings, _ = random_case(seed)
        verdicts = {bool(radius(model, times(settings, factor)) < 1) for factor in (0.9, 1, 1.1)}
        mixed = replace(settings, dt=settings.dt * (1 + 1e-3 * np.arange(model.size)))
        assert is_stable(model, mixed) in verdicts, seed


def test_alias_limits_cover_an_unstable_element():
    rng, angles = np.random.default_rng(0), np.linspace(0.01, np.pi, 50)
    for _ in range(100):
        element = lag(1, [-rng.uniform(1, 20), rng.uniform(0.1, 1)], delay=rng.uniform(0, 2))
        dt = 10 ** rng.uniform(-1.5, 0.5)
        s, difference = 1j * angles / dt, -np.expm1(-1j * angles)
        gap = Model.of([[element]]).sampled_response(s, dt)[:, 0, 0] - element.response(s) * difference / (s * dt)
        assert np.all(np.abs(gap / difference) <= np.interp(angles, ANGLES, alias_limits(element, dt)))


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        ([[lag(1, [-5]), lag(2, [-5, 1], delay=3)], [None, lag(1, [2])]], 1),
        ([[lag(1, [-5]), lag(2, [-6])], [None, lag(1, [2])]], 2),
        ([[lag(1, [-5]), None], [None, lag(1, [-5])]], 2),
        ([[lag(1, [-5]), lag(2, [-5])], [lag(3, [-5]), lag(6, [-5])]], 1),
        ([[lag(1, [-5]), lag(2, [-5])], [lag(3, [-5]), lag(6, [-5], delay=1)]], 2),
        ([[lag(1, [-0.1], delay=1000)]], 1),
        ([[Element((1,), (1, -0.1, 1))]], 2),
    ],
)
def test_poles_are_counted_by_the_rank_of_their_residues(rows, count):
    assert unstable_count(Model.of(rows)) == count


def test_a_use_that_needs_a_stable_plant_refuses():
    with pytest.raises(ValueError, match="unstable pole"):
        stable_poles(REACTOR)
