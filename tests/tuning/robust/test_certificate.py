import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from gateway.tuning.model import Element, Model
from gateway.tuning.robust.certificate import Certificate, certify, largest_box
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Box, Settings
from tests.support.boxes import check_random_box, corners, random_width_shares, share_of_stable_width
from tests.support.plants import (
    OGUNNAIKE,
    WOOD_BERRY,
    lag,
    points_in,
    scaled_box,
    spectral_radius,
)

DETUNED = Settings.of([0.2, -0.04], [0.015, -0.002], 0.5)


def test_no_certified_box_holds_an_unstable_setting():
    assert sum(check_random_box(seed) for seed in range(24)) >= 12


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_no_box_of_500_holds_an_unstable_setting():
    seed = certified = 0
    while certified < 500:
        certified, seed = certified + check_random_box(1000 + seed), seed + 1


def test_certified_box_is_most_of_the_stable_one():
    assert 0.7 <= share_of_stable_width(WOOD_BERRY, DETUNED) <= 1.01


@pytest.mark.slow
def test_random_certified_boxes_are_most_of_the_stable_ones():
    assert np.percentile(random_width_shares(100), 10) >= 0.7


@pytest.mark.parametrize("tight", [False, True])
def test_a_thin_unstable_sliver_between_stable_corners_is_found(tight):
    # Nearly conditionally stable: the phase only just passes −180°, so only a narrow band of kp is unstable.
    def plant(lead):
        return Model.of([[lag(1, [1, 1, 1], [lead, lead])]])

    def worst(lead):
        radii = [spectral_radius(plant(lead), Settings.of(kp, 0, 0.001)) for kp in gains]
        return max(radii), gains[np.argmax(radii)]

    gains = np.linspace(20, 45, 26)
    lead = brentq(lambda lead: worst(lead)[0] - 1 - 1e-8, 0.08, 0.15)
    box = Box(Settings.of(10, 0, 0.001), Settings.of(200, 0, 0.001))
    assert spectral_radius(plant(lead), Settings.of(worst(lead)[1], 0, 0.001)) > 1
    assert all(spectral_radius(plant(lead), point) < 1 for point in [*corners(box), box.centre])
    assert not certify(plant(lead), box, 0, tight=tight).certified
    assert certify(plant(lead * 1.1), box, 0, tight=tight).certified


@pytest.mark.parametrize(("dt", "delay"), [(0.05, 0.2), (1.0, 0.0)])
def test_a_sharp_resonance_is_found_even_when_aliased(dt, delay):
    model = Model.of([[Element((1.0,), (1 / 25, 2e-4 / 5, 1.0), delay)]])
    edge = brentq(lambda kp: spectral_radius(model, Settings.of(kp, 0, dt)) - 1, 1e-6, 0.1)
    for factor, certified in [(0.9, True), (1.01, False)]:
        box = Box.around(*(Settings.of(edge * f, 0, dt) for f in (0.1, factor)))
        assert certify(model, box, 0).certified == certified


@pytest.mark.parametrize("ki_range", [(-1e-9, 1e-9), (-0.01, 0.01), (-1e-6, 0.01)])
def test_an_integral_gain_that_may_change_sign_is_refused(ki_range):
    box = Box(*(Settings.of(0.2, ki, 0.5) for ki in ki_range))
    assert not certify(WOOD_BERRY.of_loops([0]), box, 0).certified


def test_a_point_has_mu_of_margin_over_its_own():
    point, own = Box(DETUNED, DETUNED), disk_margin(WOOD_BERRY, DETUNED)
    assert 0.4 / own <= certify(WOOD_BERRY, point, 0.4, tight=True).mu <= 1.02 * 0.4 / own
    assert certify(WOOD_BERRY, point, 0.99 * own).certified
    assert not certify(WOOD_BERRY, point, 1.001 * own).certified
    bare = certify(WOOD_BERRY, point, 0)
    assert (bare.certified, bare.mu, bare.recheck()) == (True, 0, True)


def test_an_unstable_centre_has_no_mu():
    unstable = Settings.of([5, -1], 0.1, 0.5)
    certificate = certify(WOOD_BERRY, scaled_box(unstable, 1.1), 0)
    assert (certificate.certified, certificate.mu, certificate.recheck()) == (False, None, False)
    assert largest_box(WOOD_BERRY, unstable, scaled_box(unstable, 2), 0) is None


def test_a_range_of_dt_is_refused_when_only_aliasing_makes_it_unstable():
    model = Model.of([[lag(1, integrating=True)]])
    box = Box(Settings.of(2.02, 0, 0.99), Settings.of(2.02, 0, 1.0))
    assert spectral_radius(model, box.high) > 1
    assert not certify(model, box, 0).certified
    assert certify(model, Box(Settings.of(1, 0, 0.5), Settings.of(1, 0, 1.0)), 0).certified


def test_a_lower_triangular_controller_with_42_free_gains():
    model = Model.of(
        [[lag({0: -1, 1: 0.9, -1: 0.1}.get(i - j, 0), [10 + i], delay=0.2) for j in range(6)] for i in range(6)]
    )
    lower = np.tril(np.ones((6, 6)))
    box = scaled_box(Settings.of(-5 * lower, -0.5 * lower, 0.1), 1.5)
    assert len(box.free_parameters()) == 42
    assert certify(model, box, 0.4).recheck()
    assert all(disk_margin(model, point) >= 0.4 for point in points_in(box, np.random.default_rng(0), 4))


def test_largest_box_takes_all_the_room_or_shrinks_to_the_edge():
    anchor = Settings.of([0.3, -0.1, 2], [0.05, -0.02, 0.4], 0.1)
    assert largest_box(OGUNNAIKE, anchor, scaled_box(anchor, 1.2), 0.4).box == scaled_box(anchor, 1.2)
    found = largest_box(OGUNNAIKE, anchor, scaled_box(anchor, 20), 0.4).box
    assert anchor in found
    assert not certify(OGUNNAIKE, scaled_box(anchor, 1.1 * found.high.kp[0, 0] / 0.3), 0.4).certified


@pytest.fixture(scope="module")
def certificate():
    return largest_box(WOOD_BERRY, DETUNED, scaled_box(DETUNED, 10), 0.4)


def test_a_stored_certificate_rechecks(certificate):
    loaded = Certificate.from_json(json.loads(json.dumps(certificate.to_json(), allow_nan=False)))
    assert loaded == certificate == pickle.loads(pickle.dumps(certificate))
    assert loaded.recheck()


TAMPERINGS = {
    "wider box": lambda c: {"box": scaled_box(DETUNED, 3.5)},
    "longer dt": lambda c: {"box": Box(*(replace(s, dt=s.dt * 10) for s in (c.box.low, c.box.high)))},
    "larger margin": lambda c: {"margin": 0.6},
    "negative margin": lambda c: {"margin": -1.0},
    "other model": lambda c: {"model": Model.of([row[::-1] for row in c.model.elements])},
    "smaller mu": lambda c: {"mu": 0.5},
    "mu above 1": lambda c: {"mu": 5.0},
    "no spans": lambda c: {"spans": ()},
    "high end cut": lambda c: {"spans": c.spans[:-3]},
    "one span": lambda c: {"spans": c.spans[-1:]},
    "reversed": lambda c: {"spans": c.spans[::-1]},
    "no g": lambda c: {"spans": tuple(s._replace(g=(0.0,) * 6) for s in c.spans)},
    "zero d": lambda c: {"spans": tuple(s._replace(d=(0.0,) * 6) for s in c.spans)},
    "nan": lambda c: {"spans": tuple(s._replace(g=(np.nan,) * 6) for s in c.spans)},
    "short d": lambda c: {"spans": tuple(s._replace(d=s.d[1:]) for s in c.spans)},
}


@pytest.mark.parametrize("name", TAMPERINGS)
def test_a_tampered_certificate_fails_its_recheck(certificate, name):
    assert not replace(certificate, **TAMPERINGS[name](certificate)).recheck()


def test_bad_boxes_and_margins_are_named():
    box = scaled_box(DETUNED, 2)
    with pytest.raises(ValueError, match="low kp is above"):
        certify(WOOD_BERRY, Box(box.high, box.low), 0)
    for margin in (-0.1, 2, np.nan):
        with pytest.raises(ValueError, match="disk margin"):
            certify(WOOD_BERRY, box, margin)
