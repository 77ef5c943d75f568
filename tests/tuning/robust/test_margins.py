from dataclasses import replace

import numpy as np
import pytest
from slycot import ab13md

from gateway.tuning.model import Model
from gateway.tuning.robust.margins import MarginBands, disk_margin, margin_curve
from gateway.tuning.settings import Parameter, Settings
from tests.support.plants import OGUNNAIKE, WOOD_BERRY, lag

SHARED = Settings.of([0.5, -0.15, 3], [0.05, -0.02, 0.4], 0.1)
MIXED = Settings.of([0.5, -0.15, 3], [0.05, -0.02, 0.4], [0.1, 0.5, 1], kd=[0.1, -0.1, 1], tf=0.3)


def test_one_loop_matches_the_closed_form():
    # S − 1/2 of a sampled integrator with loop gain k peaks at the Nyquist frequency, at 2/(2 − k) − 1/2.
    margin = disk_margin(Model.of([[lag(1, integrating=True)]]), Settings.of(1.5, 0, 1))
    assert margin == pytest.approx(1 / 3.5)


def test_three_loops_match_slycot():
    s = 1j * np.geomspace(0.02, 2, 300)
    matrices = np.linalg.inv(np.eye(3) + SHARED.response(s) @ OGUNNAIKE.sampled_response(s, 0.1)) - np.eye(3) / 2
    peak = max(ab13md(matrix, np.ones(3, int), np.full(3, 2))[0] for matrix in matrices)
    assert disk_margin(OGUNNAIKE, SHARED) == pytest.approx(1 / peak, rel=1e-3)
    assert margin_curve(OGUNNAIKE, SHARED)[1].max() == pytest.approx(peak, rel=1e-3)


def test_unstable_is_zero_and_manual_is_two():
    unstable = Settings.of([5, -1], 0.1, 0.1)
    assert disk_margin(WOOD_BERRY, unstable) == 0
    assert np.isfinite(margin_curve(WOOD_BERRY, unstable)).all()
    assert disk_margin(WOOD_BERRY, Settings.of([0, 0], 0, 0.1)) == pytest.approx(2)


def test_a_loop_in_manual_leaves_the_others_margin():
    settings = Settings.of([0.5, 0], [0.05, 0], 0.1)
    alone = disk_margin(WOOD_BERRY.of_loops([0]), settings.of_loops([0]))
    assert disk_margin(WOOD_BERRY, settings) == pytest.approx(alone, rel=1e-3)


@pytest.mark.parametrize("settings", [SHARED, MIXED])
@pytest.mark.parametrize("time", [1e-3, 3600])
def test_units_do_not_matter(settings, time):
    pv, op = np.array([1e6, 1e-6, 1]), np.array([1e-6, 1e3, 1e6])

    def converted(i, j, element):
        num, den = (np.array(p) * time ** np.arange(len(p))[::-1] for p in (element.num, element.den))
        return replace(element, num=tuple(num * pv[i] / op[j]), den=tuple(den), delay=element.delay * time)

    model = Model.of([[converted(i, j, e) for j, e in enumerate(row)] for i, row in enumerate(OGUNNAIKE.elements)])
    units = op[:, None] / pv
    kp, ki, kd = settings.kp * units, settings.ki * units / time, settings.kd * units * time
    scaled = Settings.of(kp, ki, settings.dt * time, kd=kd, tf=settings.tf * time)
    assert disk_margin(model, scaled) == pytest.approx(disk_margin(OGUNNAIKE, settings), rel=1e-3)


@pytest.mark.parametrize("settings", [SHARED, MIXED, replace(SHARED, dt=np.full(3, 1.0))])
@pytest.mark.parametrize("factor", [0.1, 1, 8])
def test_bands_built_elsewhere_still_give_the_margin(settings, factor):
    bands = MarginBands(OGUNNAIKE, replace(SHARED, kp=SHARED.kp * factor, ki=SHARED.ki * factor))
    assert 1 / bands.peaks(settings).max() == pytest.approx(disk_margin(OGUNNAIKE, settings), rel=0.01)


@pytest.mark.parametrize(
    ("model", "settings"),
    [(OGUNNAIKE, SHARED), (OGUNNAIKE, MIXED), (WOOD_BERRY.of_loops([0]), Settings.of(0.3, 0.03, 0.7))],
)
def test_jacobian_matches_finite_differences(model, settings):
    bands, last, step = MarginBands(model, settings), model.size - 1, 1e-4
    parameters = [Parameter("kp", 0, 0), Parameter("ki", last, 0), Parameter("kd", 0, last)]
    parameters += [Parameter("dt", last, last), Parameter("b", 0, 0)]
    for parameter, column in zip(parameters, bands.jacobian(settings, parameters).T, strict=True):
        below, above = (
            bands.peaks(settings.with_values([(parameter, settings[parameter] + change)])) for change in (-step, step)
        )
        assert column == pytest.approx((above - below) / (2 * step), abs=0.03 * np.abs(column).max())
