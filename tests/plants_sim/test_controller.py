import numpy as np
import pytest

from plants_sim.errors import RefusedError
from tests.plants_sim.rig import Rig, loop_of, node, quiet_site


def test_follows_the_position_law_as_a_matrix():
    kp, ki, kd = np.array([[[0.3, 0.05], [0, -0.4]], [[0.1, 0.02], [0, -0.2]], [[0.05, 0.01], [0, -0.03]]])
    b, dt, tf = np.array([0.6, 0.3]), [0.1, 0.3], [0.2, 0.0]
    data = quiet_site(2, kp=kp.tolist(), ki=ki.tolist(), kd=kd.tolist(), b=b.tolist(), dt=dt, noise=[0.1, 0.1])
    loop_of(data)["derivative_filter"] = tf[0]
    loop_of(data)["coupling"] = [{"error": "heat", "tags": {"gain": node("kp"), "reset": node("ki")}}]
    rig, r = Rig(data), np.array([2.0, -1.0])
    rig["flow.sp"], rig["heat.sp"] = 50 + r
    traces = rig.run(90, "flow.pv", "heat.pv", "flow.op", "heat.op")
    assert rig["flow.heat.gain"] == 0.05
    for i, every in enumerate([1, 3]):
        total, d, last, expected = np.zeros(2), np.zeros(2), np.zeros(2), 40.0
        for k, y in enumerate(traces[:2].T - 50, start=1):
            if k % every == 0:
                total, d, last = total + r - y, (y - last + tf[i] * d) / (dt[i] + tf[i]), y
                expected = 40 + kp[i] @ (b * r - y) + ki[i] @ total * dt[i] - kd[i] @ d
            assert traces[2 + i, k - 1] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("period", "runs"), [(0.25, 40), (float(np.float32(0.2)), 50), (0.01, 100)])
def test_any_period_is_kept_on_average(period, runs):
    rig = Rig(quiet_site(noise=[0.1]))
    rig["flow.period"] = period
    (op,) = rig.run(100, "flow.op")
    assert np.count_nonzero(np.diff(op, prepend=40)) == runs


@pytest.mark.parametrize(("role", "value"), [("gain", 1), ("reset", 0.3), ("weight", 0.2), ("period", 0.3)])
def test_tuning_changes_do_not_bump_away_from_the_operating_point(role, value):
    rig = Rig(quiet_site(b=[0.7]))
    rig["flow.sp"] = 55
    rig.run(2000)
    rig[f"flow.{role}"] = value
    assert rig.run(20, "flow.op") == pytest.approx(42.5)


def test_mode_changes_do_not_bump():
    rig = Rig(quiet_site())
    rig["flow.mode"], rig["flow.op"] = 0, 45
    assert rig.run(600, "flow.op", "flow.pv")[:, -1] == pytest.approx([45, 60])
    rig["flow.sp"], rig["flow.mode"] = 58, 1
    assert rig.run(1, "flow.op") == pytest.approx(45 - 0.12 * 0.1 * 2)


def test_output_is_writable_only_in_manual():
    rig = Rig(quiet_site())
    with pytest.raises(RefusedError, match="only in manual"):
        rig["flow.op"] = 45


@pytest.mark.parametrize(("setpoint", "limit"), [(60, 42), (40, 38)])
def test_does_not_wind_up(setpoint, limit):
    data = quiet_site()
    loop_of(data).update(op_limits=[38, 42], relay_step=1)
    rig = Rig(data)
    rig["flow.sp"] = setpoint
    assert rig.run(1000, "flow.op")[0, -1] == limit
    rig["flow.sp"] = 50
    assert rig.run(1, "flow.op")[0, 0] != limit


def test_load_is_hidden_from_op_and_clipped_with_it():
    rig = Rig(quiet_site(mode="manual"))
    rig["flow.load"] = 80
    assert rig.run(600, "flow.op", "flow.pv")[:, -1] == pytest.approx([40, 50 + 2 * 60])


def test_with_a_mode_target_the_mode_is_read_only():
    data = quiet_site()
    loop_of(data)["tags"]["mode_target"] = node("target")
    loop_of(data)["form"] = {"auto": 16, "manual": 8}
    rig = Rig(data)
    with pytest.raises(RefusedError, match="read-only"):
        rig["flow.mode"] = 8
    assert rig["flow.mode"] == 16
    rig["flow.mode_target"] = 8
    assert rig["flow.mode"] == 8


@pytest.mark.parametrize(
    ("form", "action", "shown"),
    [
        ({}, "signed", [-0.6, -0.1, -0.5, 0.1]),
        ({"structure": "ideal", "period_unit": "ms"}, "signed", [-0.6, 6, 5 / 6, 100]),
        ({"structure": "series", "scaling": "span"}, "direct", [1, 5, 1, 0.1]),
        ({"structure": "series", "proportional": "band", "reset": "repeats"}, "direct", [200, 0.2, 1, 0.1]),
        ({"time_unit": "min", "derivative_unit": "s"}, "direct", [0.6, 6, 0.5, 0.1 / 60]),
    ],
)
def test_points_hold_the_vendors_form(form, action, shown):
    roles = ["flow.gain", "flow.reset", "flow.derivative", "flow.period"]
    element = [{"pv": "flow", "op": "flow", "gain": -2, "lags": [4]}]
    data = quiet_site(kp=[-0.6], ki=[-0.1], kd=[-0.5], element=element)
    plain = Rig(data)
    loop_of(data).update(form=form, action=action, pv_span=[0, 200])
    assert [Rig(data)[role] for role in roles] == pytest.approx(shown)

    data["unit"][0]["simulator"].update(kp=[-1], ki=[0], kd=[0], dt=[0.5])
    vendor = Rig(data)
    for role, value in zip(roles, shown, strict=True):
        vendor[role] = value
    plain["flow.sp"] = vendor["flow.sp"] = 52
    assert vendor.run(50, "flow.op") == pytest.approx(plain.run(50, "flow.op"))


@pytest.mark.parametrize(
    ("role", "value"), [("gain", 0), ("gain", -5), ("reset", -1), ("period", 0), ("weight", -1), ("mode", 7)]
)
def test_impossible_values_are_refused_and_change_nothing(role, value):
    data = quiet_site()
    loop_of(data).update(form={"structure": "ideal", "proportional": "band"}, action="reverse")
    rig = Rig(data)
    before = rig[f"flow.{role}"]
    with pytest.raises(RefusedError):
        rig[f"flow.{role}"] = value
    assert rig[f"flow.{role}"] == before
