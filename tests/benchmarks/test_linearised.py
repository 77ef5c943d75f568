from dataclasses import astuple

import numpy as np
import pytest

from benchmarks.everyday.plant import PI, Path, Plant
from benchmarks.everyday.response import ClosedLoop
from benchmarks.linearised import Linearised
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Settings

PATHS = (
    Path(2.0, (20.0, 4.0), 3.0),
    Path(0.5, (15.0,), 2.0, pv=0, op=1),
    Path(-0.4, (30.0, 5.0), 1.0, leads=(-4.0,), pv=1, op=0),
    Path(0.05, (3.0,), 2.0, integrating=True, pv=1, op=1),
)
GAINS = PI(np.array([0.8, 1.5]), np.array([0.04, 0.03]))


def linearised(scan):
    elements = [Element.from_lags(p.gain, p.lags, p.leads, p.delay, p.integrating) for p in PATHS]
    model = Model.of([elements[:2], elements[2:]])
    return Linearised(model, scan, 2000.0, np.ones((2, 2)), np.array([0.1, 0.2]), np.full(2, 100.0))


@pytest.mark.parametrize(("scan", "tolerance"), [(1.0, 1e-4), (0.25, 0.03)])
def test_it_agrees_with_the_everyday_batch_also_when_the_period_is_several_scans(scan, tolerance):
    expected = ClosedLoop(Plant(PATHS, 1.0, (0.1, 0.2))).figures(GAINS)
    found = linearised(scan).figures(Settings.of(*GAINS, 1.0))
    assert np.array(astuple(found)) == pytest.approx(np.array(astuple(expected)), rel=tolerance)


def test_a_setpoint_weight_changes_only_the_setpoint_error():
    full, none = (linearised(1.0).figures(Settings.of(*GAINS, 1.0, b=b)) for b in (1.0, 0.0))
    assert np.all(none.setpoint > full.setpoint) and np.array_equal([none.load, none.ms], [full.load, full.ms])


@pytest.mark.parametrize("factor", [10.0, 1000.0, -1.0])
def test_unstable_settings_have_no_finite_figures(factor):
    assert not linearised(1.0).figures(Settings.of(*GAINS.times(factor, factor), 1.0)).stable
