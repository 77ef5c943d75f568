from itertools import product
from pathlib import Path

import numpy as np
import pytest

from benchmarks.flotation import flotation_tests, linear_bank, nudged, score_bank
from benchmarks.sessions import rehearsed
from gateway.site.loading import load_site, parse_site
from gateway.tuning.robust.certificate import certify
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.settings import Box, Settings
from tests.support.sites import small_site

SCAN = 0.1 / 60


def running(name):
    simulator = load_site(Path(name)).units[0].simulator
    return Settings.of(simulator.kp, simulator.ki, SCAN)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("flotation", (313.9, 277.4, 102497), (173.8, 277.1, 5539)),
        ("flotation-mimo", (64.8, 35.7, 16205), (50.4, 26.6, 2832)),
    ],
)
def test_the_bank_gives_the_reference_indices(name, first, second):
    found = flotation_tests(running(name))
    assert (*found[0][:3], *found[1][:3]) == pytest.approx((*first, *second), rel=0.05)


def test_the_box_of_the_thesiss_table_5_6_is_refused():
    gains = np.array([[-8.98] * 5 + [-6.96], [-0.202] * 5 + [-0.157]])
    times = np.array([[0.0616, 0.0433, 0.0221, 0.0208, 0.0306, 0.0589], [5.463, 3.843, 1.959, 1.846, 3.183, 5.227]])
    corner = np.array([-8.98, -0.202, -0.202, -0.202, -0.202, -6.96])
    assert not is_stable(linear_bank(), Settings.of(corner, corner / times[0], SCAN))
    box = Box.around(*(Settings.of(kc, kc / reset, SCAN) for kc, reset in product(gains, times)))
    assert not certify(linear_bank(), box, 0.0).certified


def test_a_box_of_all_42_parameters_is_certified():
    start = running("flotation-mimo")
    box = Box.around(*(Settings.of(start.kp * factor, start.ki * factor, SCAN) for factor in (0.95, 1.05)))
    assert len(box.free_parameters()) == 42 and certify(linear_bank(), box, 0.1).recheck()


def test_a_stated_upset_buys_more_integral_action():
    data = small_site()
    unit = data["unit"][0]
    unit["loop"][0]["load_step"], unit["simulator"]["element"][0]["lags"] = 0.0, [10.0]
    plain = rehearsed(parse_site(data, Path("s.toml")))["proposal"]
    unit["upset"] = [{"name": "feed", "outputs": {"flow": 2.0}}]
    assert rehearsed(parse_site(data, Path("s.toml")))["proposal"]["ki"][0][0] > 1.1 * plain["ki"][0][0]


def test_a_nudge_changes_the_plant_only_in_the_last_digits():
    site = load_site(Path("flotation-mimo"))
    first, second = (nudged(site, nudge).units[0].simulator.options["areas"] for nudge in range(2))
    assert first != second and first == pytest.approx(second, rel=1e-6)


def signable_session(site):
    result = rehearsed(site)
    found = score_bank(site, result)
    assert result["outcome"] == "proposed", result["reason"]
    assert found.review.objections == [] and found.review.after.ms.max() <= 2
    assert np.abs(result["proposal"]["kp"]).max() <= 8.98 and found.minutes <= site.units[0].tuning.max_time
    return found


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_guided_beats_the_thesis_on_the_diagonal():
    assert np.all(signable_session(load_site(Path("flotation"))).iae_falls >= (0.58, 0.2))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("nudge", range(10))
def test_guided_beats_feed_forward_whatever_the_last_digits(nudge):
    assert np.all(signable_session(nudged(load_site(Path("flotation-mimo")), nudge)).q_falls >= 0.25)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_bank_as_found_in_the_field_gets_a_signable_proposal():
    setpoint_fall, upset_fall = signable_session(load_site(Path("flotation-field"))).iae_falls
    # Noise makes up most of the setpoint test's error here, so that one need only keep the limit.
    assert upset_fall > 0 and setpoint_fall > -0.1
