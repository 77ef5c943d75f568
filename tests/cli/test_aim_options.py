"""`--style` and `--averaging`."""

import pytest

from gateway.cli.aim_options import chosen_aim
from gateway.errors import InputError
from tests.support.processes import tunegate, tunegate_json
from tests.support.sites import small_site, write_site


def test_what_is_not_chosen_is_not_sent():
    assert chosen_aim(None, None) == {} and chosen_aim("tight", []) == {"style": "tight"}


def test_each_averaging_loop_may_have_a_band_and_a_flow_change():
    typed = ["LIC:1", "drum, north,band=2.5", "sump, flow-change = 12, band=1e1"]
    assert chosen_aim(None, typed)["goals"] == {
        "LIC:1": {"goal": "averaging"},
        "drum, north": {"goal": "averaging", "band": 2.5},
        "sump": {"goal": "averaging", "band": 10, "flow_change": 12},
    }


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        (["a,width=3"], "width is unknown"),
        *(([f"a,band={value}"], "band must be a number above 0") for value in ("", "0", "-1", "2,5", "nan", "inf")),
        (["a", "a,band=1"], "'a' is given twice"),
    ],
)
def test_a_mistyped_averaging_loop_is_explained(typed, cause):
    with pytest.raises(InputError, match=cause):
        chosen_aim(None, typed)


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [("--style", "fast", "gentle"), ("--averaging", "tank", "site.toml: goals: unit rig has no loop 'tank'")],
)
def test_a_bad_aim_exits_2_with_its_cause(tmp_path, option, value, cause):
    done = tunegate("rehearse", write_site(tmp_path / "site.toml", small_site()), option, value, "--json")
    assert (done.returncode, done.stdout) == (2, "") and cause in done.stderr


def test_a_rehearsal_takes_the_aim(tmp_path):
    file, report = write_site(tmp_path / "site.toml", small_site(budget=2)), tmp_path / "report.html"
    result = tunegate_json("rehearse", file, "--style", "gentle", "--averaging", "flow,band=15", "--report", report)
    assert result["prediction"]["style"] == "gentle" and result["prediction"]["loops"][0]["excursion"]
    assert "within ±15 of its setpoint" in report.read_text("utf-8")
