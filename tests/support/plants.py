"""Benchmark and random plants, and a time-domain oracle for closed-loop stability."""

from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance

from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Box, Settings

lag = Element.from_lags

WOOD_BERRY = Model.of(
    [
        [lag(12.8, [16.7], delay=1), lag(-18.9, [21], delay=3)],
        [lag(6.6, [10.9], delay=7), lag(-19.4, [14.4], delay=3)],
    ]
)
OGUNNAIKE = Model.of(
    [
        [lag(0.66, [6.7], delay=2.6), lag(-0.61, [8.64], delay=3.5), lag(-0.0049, [9.06], delay=1)],
        [lag(1.11, [3.25], delay=6.5), lag(-2.36, [5], delay=3), lag(-0.012, [7.09], delay=1.2)],
        [lag(-34.68, [8.15], delay=9.2), lag(46.2, [10.9], delay=9.4), lag(0.87, [3.89, 18.8], [11.61], 1)],
    ]
)


def random_element(rng, gain, time, integrating):
    slow, fast, delay = time * rng.uniform([1, 0.2, 0], [8, 1, 1.5])
    if integrating:
        return lag(gain / slow, [fast] * rng.integers(2), delay=delay, integrating=True)
    kinds = [
        lag(gain, [slow], delay=delay),
        lag(gain, [slow, fast]),
        lag(gain, [slow, fast], [-fast], delay),  # inverse response
        lag(gain, [fast / 5], delay=delay + 2 * time),  # dominant delay
        lag(gain, [slow], [fast], delay),  # feedthrough
        Element((gain,), (fast**2, 2 * rng.uniform(0.05, 0.7) * fast, 1.0), delay),  # resonance
    ]
    return kinds[rng.integers(len(kinds))]


def random_model(rng, loops):
    """A coupled plant in wild units of measurement, output and time."""
    time = 10 ** rng.uniform(-2, 3)
    pv_units, op_units = 10 ** rng.uniform(-3, 3, (2, loops))
    levels = rng.random(loops) < 0.25

    def element(i, j):
        if i != j and rng.random() < 0.25:
            return None
        gain = rng.choice([-1, 1]) * (1 if i == j else rng.uniform(0.05, 0.6)) * pv_units[i] / op_units[j]
        return random_element(rng, gain, time, levels[i] and (i == j or rng.random() < 0.6))

    return Model.of([[element(i, j) for j in range(loops)] for i in range(loops)])


def random_settings(rng, model):
    """Diagonal PI settings with one sample time, from sluggish to unstable."""
    kp, ki, times = [], [], []
    for i in range(model.size):
        element = model.elements[i][i]
        rates = np.abs(np.roots(element.den))
        time = element.delay + sum(1 / rates[rates > 0])
        kp.append(10 ** rng.uniform(-1, 0.4) / element.gain / (time if element.integrating else 1))
        ki.append(kp[-1] / time * 10 ** rng.uniform(-1.2, 0.2))
        times.append(time)
    longest = max(element.delay for _, _, element in model.entries())
    return Settings.of(kp, ki, max(min(times) * rng.uniform(0.03, 0.3), longest / 15))


def spectral_radius(model, settings):
    """The largest closed-loop eigenvalue of the exact sampled system; all loops must share one dt.

    Integrators that no feedback could move (copies of another, or in manual loops) are left out.
    """
    n, dt = model.size, settings.dt[0]
    assert np.all(settings.dt == dt)
    parts = [(i, j, element.sampled(dt)) for i, j, element in model.entries()]
    depth = max(part.shift for _, _, part in parts) + 1
    sizes = [n * depth, n, n, n * n, *(len(part.c) for _, _, part in parts)]
    # Each signal is a row that gives its value from the state.
    past, integral, last_y, slopes, *states = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    past, slopes = past.reshape(depth, n, -1), slopes.reshape(n, n, -1)

    y = np.zeros_like(last_y)
    for (i, j, part), x in zip(parts, states, strict=True):
        y[i] += part.c @ x + part.d * past[part.shift, j]
    tf = settings.tf[:, None, None]
    slopes = (tf * slopes + (y - last_y)) / (tf + dt)
    integral = (integral - dt * settings.ki @ y) * settings.ki.any(axis=1)[:, None]
    u = integral - settings.kp @ y - np.einsum("ij,ijk->ik", settings.kd, slopes)
    inputs = np.concatenate([u[None], past])
    states = [
        part.phi @ x + np.outer(part.early, inputs[part.shift + 1, j]) + np.outer(part.late, inputs[part.shift, j])
        for (_, j, part), x in zip(parts, states, strict=True)
    ]
    step = np.vstack([*inputs[:-1], integral, y, *slopes, *states])
    poles = np.linalg.eigvals(matrix_balance(step)[0])
    return np.abs(poles[np.argsort(np.abs(poles - 1))[_fixed_integrators(model, settings) :]]).max()


def _fixed_integrators(model, settings):
    used = (settings.kp != 0) | (settings.ki != 0) | (settings.kd != 0)
    integrating = np.array([[bool(e and e.integrating) for e in row] for row in model.elements])
    movable = integrating & np.outer(used.any(axis=0), used.any(axis=1))
    generic = np.random.default_rng(0).uniform(1, 2, movable.shape)
    return integrating.sum() - np.linalg.matrix_rank(generic * movable)


def scaled_box(settings, factor):
    """Every kp and ki from 1/factor to factor times its value."""
    return Box.around(*(replace(settings, kp=settings.kp * f, ki=settings.ki * f) for f in (1 / factor, factor)))


def points_in(box, rng, count):
    """Random corners of the box and points inside it, in turn. All loops keep one dt."""
    for index in range(count):
        draw = (lambda: rng.random()) if index % 2 else (lambda: rng.integers(2))
        timing = draw()
        yield box.low.with_values(
            (p, box.low[p] + (timing if p.name == "dt" else draw()) * (box.high[p] - box.low[p]))
            for p in box.free_parameters()
        )
