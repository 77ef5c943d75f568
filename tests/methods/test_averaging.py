import numpy as np
import pytest

from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from tests.support.everyday import LEVEL, case_with, proposal_of, session
from tests.support.plants import lag

TANK = Model.of([[lag(0.006, [8.0], delay=6.0, integrating=True)]])
GOAL = {"goal": "averaging", "band": 8.0, "flow_change": 10.0}
STARTS = {"tight": (4.0, 0.025, 300.0), "slack": (0.5, 0.0005, 2500.0)}


def after_the_flow_change(pi):
    """The level's largest deviation, and the output's root mean square rate."""
    experiment = Experiment((Step(0.0, 0, "load", GOAL["flow_change"]),), 20000.0)
    trace = Simulation(TANK, experiment, OperatingPoint.unlimited(1), 2.0).run(Settings.of(*pi, 2.0))
    return np.abs(trace.pv).max(), np.linalg.norm(np.diff(trace.op, axis=0))


@pytest.mark.parametrize("condition", ["quiet", "wander15"])
@pytest.mark.parametrize("start", STARTS)
def test_the_level_keeps_its_band_with_half_the_balanced_tunings_movement(start, condition):
    case = case_with(LEVEL, *STARTS[start], condition)
    averaging, balanced = proposal_of(session(case, loop=GOAL)), proposal_of(session(case))
    (excursion, movement), (_, usual) = after_the_flow_change(averaging), after_the_flow_change(balanced)
    assert (after_the_flow_change(case.running)[0] > GOAL["band"]) == (start == "slack")
    assert excursion <= GOAL["band"] and movement <= 0.5 * usual
    assert case.loop.figures(averaging).ms <= 2


def test_a_band_that_no_settings_keep_is_named():
    result = session(case_with(LEVEL, *STARTS["tight"]), loop=GOAL | {"band": 0.5})
    assert result["outcome"] == "unchanged" and "No settings keep loop0 in its band" in result["reason"]
