import pytest

from gateway.errors import InputError
from tests.plants_sim.rig import Rig, quiet_site


def test_an_operator_steps_in_at_the_plant_time_given():
    rig = Rig(quiet_site(fault=[{"kind": "operator", "at": "500 ms", "signal": "flow.sp", "value": 47.0}]))
    assert rig.run(6, "flow.sp")[0].tolist() == [50] * 4 + [47] * 2


@pytest.mark.parametrize(
    ("fault", "final"), [({"kind": "gain_change"}, 56.0), ({"kind": "load_upset", "value": -5.0}, 42.0)]
)
def test_the_plant_changes_behind_the_controllers_back(fault, final):
    rig = Rig(quiet_site(mode="manual", fault=[fault]))
    rig["flow.op"] = 41.0
    rig.run(400)
    assert (rig["flow.pv"], rig["flow.op"], rig["flow.load"]) == pytest.approx((final, 41.0, 0.0))


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ({"kind": "gremlins"}, "'gremlins' is not one of: dropped_replies"),
        ({"kind": "late_replies"}, "needs a value"),
        ({"kind": "restart", "signal": "flow.pv"}, "whole connection"),
        ({"kind": "bad_quality", "signal": "flow.colour"}, "no signal 'flow.colour'"),
        ({"kind": "operator", "value": 1.0}, "needs a signal"),
        ({"kind": "operator", "signal": "flow.pv", "value": 1.0}, "cannot write pv"),
        ({"kind": "gain_change", "signal": "flow.gain"}, "must be a loop's op"),
    ],
)
def test_a_bad_fault_is_named(fault, complaint):
    with pytest.raises(InputError, match=rf"unit\[rig\].simulator: fault: .*{complaint}"):
        Rig(quiet_site(fault=[fault]))
