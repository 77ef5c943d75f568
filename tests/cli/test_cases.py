import pytest

from gateway.errors import InputError
from gateway.site.cases import load_site_or_case
from tests.support.processes import tunegate_json
from tests.support.sites import write_site


def case(**loop):
    own = {"name": "a", "pv": 1, "pv_limits": [0, 3], "op": 5, "op_limits": [0, 10], "kp": 0.05, "ki": 0.02}
    element = {"pv": "a", "op": "a", "gain": 2.0, "lags": [4.0], "delay": 2.0}
    return {
        "time_unit": "h",
        "scan": 0.2,
        "hold": 80,
        "loop": [own | {"setpoint_step": 0.5} | loop],
        "element": [element],
    }


def test_a_case_is_rehearsed_with_no_further_settings(tmp_path):
    result = tunegate_json("rehearse", write_site(tmp_path / "case.toml", case(noise=0.002)), "--seed", 2)
    assert (result["outcome"], result["time_unit"]) == ("proposed", "h")
    assert result["experiments"] == len(result["trials"]) and result["trials"][-1]["cost"] < 0.8
    assert result["prediction"]["cost"]["high"] < 0.8 and result["advice"] is None
    assert set(result["proposal"]) == {"kp", "ki", "kd", "b", "dt"}


def test_a_cases_aim_reaches_its_site(tmp_path):
    data = case(goal="averaging", band=0.5, flow_change=2) | {"tuning": {"style": "gentle", "limits": False}}
    unit = load_site_or_case(write_site(tmp_path / "case.toml", data)).units[0]
    loop = unit.loops[0]
    assert (unit.tuning.style, unit.tuning.limits) == ("gentle", False)
    assert (loop.goal, loop.band, loop.flow_change) == ("averaging", 0.5, 2) and "weights" not in loop.model_fields_set


@pytest.mark.parametrize(("top", "certified", "has_mu"), [(1.5, True, True), (2.0, False, True), (9.0, False, False)])
def test_certify_tests_the_ranges(tmp_path, top, certified, has_mu):
    """The ultimate gain of this plant is 1.8."""
    file = write_site(tmp_path / "case.toml", case(kp_range=[0.1, top], ki_range=[0.01, 0.05]))
    answer = tunegate_json("certify", file)
    assert (answer["certified"], answer["mu"] is not None) == (certified, has_mu)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "b"}, "element[1].pv: 'a' is not one of the loops"),
        ({"pv": 7}, "loop[a]: pv = 7 lies outside pv_limits"),
        ({"goal": "surge"}, "loop[a].goal: should be 'setpoint' or 'averaging', not 'surge'"),
        ({"band": 0.5}, 'loop[a]: band and flow_change need goal = "averaging"'),
        ({"noise": -1}, "loop[a].noise: should be greater"),
        ({"kp_range": [-1, 1]}, "case.toml: loop[a]: kp_range crosses zero"),
    ],
)
def test_mistakes_are_named_in_the_cases_own_terms(tmp_path, change, message):
    with pytest.raises(InputError) as caught:
        load_site_or_case(write_site(tmp_path / "case.toml", case(**change)))
    assert message in str(caught.value)
