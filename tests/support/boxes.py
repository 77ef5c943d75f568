"""Checks certified boxes against the exact sampled system."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import brentq

from gateway.tuning.robust.certificate import largest_box
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Box
from tests.support.plants import points_in, random_model, random_settings, scaled_box, spectral_radius


def corners(box):
    free = box.free_parameters()
    for values in product(*((box.low[p], box.high[p]) for p in free)):
        yield box.low.with_values(zip(free, values, strict=True))


def random_outer_box(rng, model, settings, kind):
    box = scaled_box(settings, rng.uniform(2, 10))
    if kind == "dt":
        return Box(box.low, replace(box.high, dt=settings.dt * rng.uniform(2, 20)))
    if kind == "derivative":
        return Box.around(box.low, box.high, replace(settings, kd=settings.kp * settings.dt * 10, tf=settings.dt))
    if kind == "cross":
        # Either sign, about the size that would decouple the plant.
        sizes = np.abs(model.response(0.1j / settings.dt[:1])[0])
        coupling = sizes / np.diag(sizes) - np.eye(model.size)
        mixes = [np.eye(model.size) + sign * coupling for sign in (-1, 1)]
        crossed = [replace(settings, kp=settings.kp @ mix, ki=settings.ki @ mix) for mix in mixes]
        return Box.around(box.low, box.high, *crossed)
    return box


def check_random_box(seed):
    """Takes a box to the edge of what can be certified and looks inside. False if there was no such box."""
    rng = np.random.default_rng(seed)
    model = random_model(rng, rng.integers(1, 4))
    settings, margin = random_settings(rng, model), rng.choice([0, 0, 0.3])
    outer = random_outer_box(rng, model, settings, ["gains", "dt", "derivative", "cross"][seed % 4])
    certificate = largest_box(model, settings, outer, margin)
    if certificate is None:
        assert disk_margin(model, settings) <= 1.02 * margin, seed
        return False
    assert certificate.recheck(), seed
    for index, point in enumerate(points_in(certificate.box, rng, 24)):
        assert spectral_radius(model, point) < 1, seed
        if margin and index % 6 == 0:
            assert disk_margin(model, point) >= margin, seed
    return True


def share_of_stable_width(model, settings):
    """The certified width of kp over that of the widest box of the same family with stable corners."""

    def excess(factor):
        return max(spectral_radius(model, corner) for corner in corners(scaled_box(settings, factor))) - 1

    factor = brentq(excess, 1, 30, rtol=0.005) if excess(30) > 0 else 30
    box = largest_box(model, settings, scaled_box(settings, 30), 0).box
    return (box.high.kp - box.low.kp)[0, 0] / abs(settings.kp[0, 0] * (factor - 1 / factor))


def random_width_shares(count):
    """For those of so many seeded plants whose random settings are stable."""
    shares = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        model = random_model(rng, rng.integers(1, 4))
        settings = random_settings(rng, model)
        if spectral_radius(model, settings) < 1:
            shares.append(share_of_stable_width(model, settings))
    return shares
