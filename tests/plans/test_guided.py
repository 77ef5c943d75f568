from pathlib import Path

import numpy as np
import pytest

from benchmarks.random_cases import random_case
from benchmarks.sessions import rehearsed, score
from benchmarks.unseen import best_fall
from gateway.site.loading import load_site, parse_site
from gateway.tuning.search.guided import Suggestion, next_radius
from tests.support.sites import small_site


def site_of(data):
    return parse_site(data, Path("small.toml"))


def measured(result, metric):
    """The confirmation's metric over the baseline's, for each loop."""
    return np.array(result["trials"][-1]["metrics"][metric]) / result["trials"][0]["metrics"][metric]


def test_the_evaporator_gains_twice_the_papers_figure_safely():
    found = score(load_site(Path("evaporator")), seed=11)
    assert found.fall > 0.44 and found.experiments <= 8 and found.plant_time <= 6000
    assert min(found.margins) > 0.35


@pytest.mark.parametrize("seed", [201, 202, 203, 204, 208, 1001, 1013])
def test_random_plants_get_most_of_what_the_true_model_allows(seed):
    case = random_case(seed)
    found = score(case.site(Path("case.toml")), seed=seed)
    assert found.fall >= 0.8 * best_fall(case, starts=1) > 0
    assert min(found.margins[1:]) > 0.35


def test_the_same_seed_gives_the_same_result():
    first, again, other = (rehearsed(site_of(small_site(2)), seed=seed)["trials"] for seed in (3, 3, 4))
    assert first == again != other


def test_settings_that_are_already_best_stay_unchanged():
    data = small_site()
    # The cost is relative to the running settings, so the optimum moves a little with each retuning.
    for _ in range(3):
        best = rehearsed(site_of(data))["proposal"]
        data["unit"][0]["simulator"] |= {key: best[key] for key in ("kp", "ki", "b")}
    result = rehearsed(site_of(data), seed=1)
    assert result["outcome"] == "unchanged" and result["experiments"] <= 2


def test_setpoint_steps_alone_with_a_fixed_weight_are_enough():
    data = small_site(2)
    for loop in data["unit"][0]["loop"]:
        del loop["load_step"], loop["tags"]["load"], loop["tags"]["weight"], loop["tags"]["period"]
    result = rehearsed(site_of(data))
    assert result["trials"][-1]["cost"] < 0.7 and result["proposal"]["b"] == [1, 1]


@pytest.mark.parametrize("metric", ["ise", "itae", "settling", "tv"])
def test_what_is_weighted_improves(metric):
    result = rehearsed(site_of(small_site()), weights={"flow": {metric: 1.0, "iae": 0.05}})
    assert result["outcome"] == "proposed" and measured(result, metric)[0] < 0.9


def test_weighting_overshoot_removes_it():
    site = site_of(small_site())
    plain, careful = (rehearsed(site, weights={"flow": {"ise": 1.0, "overshoot": each}}) for each in (0.0, 1.0))
    assert careful["trials"][-1]["metrics"]["overshoot"][0] < 0.5 * plain["trials"][-1]["metrics"]["overshoot"][0]


def test_a_cap_limits_what_a_loop_may_lose():
    site, weights = site_of(small_site(2)), {"flow": {"iae": 1.0}, "heat": {"iae": 0.001, "tv": 0.5}}
    assert measured(rehearsed(site, weights=weights), "iae")[1] > 1.5
    capped = rehearsed(site, weights=weights, max_loop_loss=0.1)
    assert capped["outcome"] == "proposed" and measured(capped, "iae")[1] <= 1.1


def test_steps_come_off_one_by_one_where_together_they_would_trip():
    data = small_site()
    data["unit"][0]["loop"][0] |= {"pv_limits": [48.8, 62.0], "load_step": 4.0, "setpoint_step": 4.0}
    result = rehearsed(site_of(data), budget=1)
    assert result["outcome"] == "unchanged", result["reason"]


@pytest.mark.parametrize(("measured_cost", "radius"), [(0.62, 1.5), (0.85, 1.0), (1.1, 0.5), (np.inf, 0.5)])
def test_the_trust_region_follows_the_forecasts_record(measured_cost, radius):
    assert next_radius(1.0, Suggestion(None, cost=0.6, incumbent=1.0, improvement=0.4), measured_cost) == radius
