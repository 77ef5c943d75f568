"""Whole guided sessions, judged on the true plant."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.everyday.cases import case_of
from benchmarks.everyday.plant import PI
from benchmarks.everyday.scoring import score_session
from benchmarks.everyday.verdict import objections
from benchmarks.random_cases import random_case
from benchmarks.sessions import rehearsed
from benchmarks.truth import true_model
from gateway.tuning.aim import STYLES
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation
from tests.support.everyday import PRESSURE, case_with, proposal_of, session, site_of
from tests.support.rig import FLOW
from tests.support.sites import small_site

SLUGGISH = case_with(PRESSURE, 0.6, 0.012, 220.0)


def step_errors(model, settings, kind, hold, step):
    """The errors after a unit step on each loop: shape (steps, samples, loops)."""
    point = OperatingPoint.unlimited(model.size)
    experiments = [Experiment((Step(0.0, loop, kind, 1.0),), hold) for loop in range(model.size)]
    return np.array([Simulation(model, each, point, step).run(settings).error for each in experiments])


def error_ratios(model, result, kind, hold=150.0, step=0.1):
    """Each loop's true IAE, after over before."""
    assert result["outcome"] == "proposed", result["reason"]
    after, before = (
        np.abs(step_errors(model, Settings.from_json(result[key]), kind, hold, step)).sum(axis=(0, 1))
        for key in ("proposal", "baseline")
    )
    return after / before


def measured(result, metric):
    """The confirmation's metric over the old settings' under the same moves, for each loop."""
    return np.array(result["trials"][-1]["metrics"][metric]) / result["trials"][-1]["replayed"][metric]


@pytest.mark.parametrize(
    ("batch", "seed", "labels"),
    [
        ("listed", 6, ("pressure", "sluggish", "wander30")),
        ("listed", 210, ("flow", "sluggish", "wander30")),
        ("listed", 5263, ("temperature", "ringing", "wander30")),
        ("listed", 27, ("level", "sluggish", "wander15")),
        ("listed", 1, ("pressure", "ringing", "quiet")),
        ("listed", 10, ("flow", "ringing", "backlash")),
        ("coupled", 6, ("2-loops", "sluggish", "wander15")),
    ],
)
@pytest.mark.slow
def test_everyday_loops_that_need_tuning_end_good(batch, seed, labels):
    case = case_of(batch, seed)
    score = score_session(case, session(case), 0.0)
    assert (case.family, case.start, case.condition) == labels and not score.running.good
    assert score.outcome == "proposed" and score.result.good and score.holds < 14
    assert all(trial.sound and not trial.tripped for trial in score.trials)


def test_a_ringing_loop_under_a_heavy_load_is_not_taken_for_a_weak_plant():
    """The first fit has a false peak at a quarter of the gain, where a higher controller gain looks safe."""
    case = case_of("listed", 6055)
    score = score_session(case, session(case), 0.0)
    assert score.result.good and max(trial.ms for trial in score.trials[1:]) < 2


def test_a_sluggish_loops_confirmation_shows_much_of_its_gain():
    confirmation = session(case_of("listed", 6000))["trials"][-1]
    assert confirmation["purpose"] == "confirmation" and confirmation["cost"] < 0.6


def test_good_settings_stay_unchanged_and_the_reason_says_so():
    result = session(case_with(PRESSURE, 2.15, 0.062, 60.0))
    assert (result["outcome"], result["experiments"]) == ("unchanged", 1)
    assert "already near the best" in result["reason"]


@pytest.mark.parametrize("seed", [201, 204, 208])
@pytest.mark.slow
def test_random_plants_at_wild_scales_gain_safely(seed):
    case = random_case(seed)
    result, model = rehearsed(case.site(Path("case.toml")), seed=seed), case.model()
    ratios = np.array([error_ratios(model, result, kind, 10 * case.hold, case.scan) for kind in ("setpoint", "load")])
    assert ratios.max() <= 1.1 and ratios.mean() < 0.8
    assert all(disk_margin(model, Settings.from_json(trial["settings"])) > 0.35 for trial in result["trials"][1:])


@pytest.mark.slow
def test_each_style_ends_near_its_own_ms():
    found = [SLUGGISH.loop.figures(proposal_of(session(SLUGGISH, style=style))).ms[0] for style in STYLES]
    assert found == pytest.approx([style.ms for style in STYLES.values()], abs=0.14) and found[-1] <= 2


def test_the_same_seed_gives_the_same_result():
    first, again, other = (rehearsed(site_of(small_site()), seed=seed)["trials"] for seed in (3, 3, 4))
    assert first == again != other


@pytest.mark.parametrize("metric", ["ise", "itae", "settling"])
def test_what_is_weighted_improves_inside_the_limits(metric):
    result = session(SLUGGISH, weights={"loop0": {metric: 1.0, "iae": 0.05}})
    assert objections(*map(SLUGGISH.loop.figures, (proposal_of(result), SLUGGISH.running))) == []
    assert measured(result, metric)[0] < 0.9


def test_weighting_travel_lowers_it_where_the_limits_allow():
    weights = {"loop0": {"tv": 1.0, "iae": 0.05}}
    free, limited = (session(SLUGGISH, tuning={"limits": each}, weights=weights) for each in (False, True))
    before = SLUGGISH.loop.figures(SLUGGISH.running)
    assert measured(free, "tv")[0] < 0.9 and objections(SLUGGISH.loop.figures(proposal_of(free)), before) == ["error"]
    assert objections(SLUGGISH.loop.figures(PI.from_result(limited["proposal"] or limited["baseline"])), before) == []


def test_weighting_overshoot_removes_it():
    def overshoot(weight):
        result = rehearsed(site_of(small_site()), weights={"flow": {"ise": 1.0, "overshoot": weight}})
        return -step_errors(FLOW, Settings.from_json(result["proposal"]), "setpoint", 15.0, 0.1).min()

    assert overshoot(1.0) < 0.5 * overshoot(0.0)


@pytest.mark.slow
def test_weights_cannot_sell_one_loop_to_buy_another():
    weights = {"flow": {"iae": 1.0}, "heat": {"iae": 0.001, "tv": 0.5}}
    free, limited = (rehearsed(site_of(small_site(2, limits=each)), weights=weights) for each in (False, True))
    model = true_model(site_of(small_site(2)))
    assert error_ratios(model, free, "setpoint")[1] > 1.5
    assert max(error_ratios(model, limited, kind).max() for kind in ("setpoint", "load")) <= 1.1


def test_setpoint_steps_alone_with_a_fixed_weight_are_enough():
    data = small_site(2)
    for loop in data["unit"][0]["loop"]:
        del loop["load_step"], loop["tags"]["load"], loop["tags"]["weight"], loop["tags"]["period"]
    result = rehearsed(site_of(data))
    assert error_ratios(true_model(site_of(data)), result, "load").max() < 0.7 and result["proposal"]["b"] == [1, 1]


def test_a_load_step_alone_is_enough():
    data = small_site()
    del data["unit"][0]["loop"][0]["setpoint_step"]
    result = rehearsed(site_of(data))
    assert error_ratios(FLOW, result, "load") < 0.5 and error_ratios(FLOW, result, "setpoint") <= 1.1


def test_a_loop_with_no_step_comes_to_no_harm_while_the_other_is_tuned():
    data = small_site(2)
    data["unit"][0]["loop"][1] |= {"setpoint_step": 0.0, "load_step": 0.0}
    result, model = rehearsed(site_of(data)), true_model(site_of(data))
    ratios = np.array([error_ratios(model, result, kind) for kind in ("setpoint", "load")])
    assert ratios[:, 0].max() < 0.7 and ratios.max() <= 1.1
    assert all(disk_margin(model, Settings.from_json(trial["settings"])) > 0.35 for trial in result["trials"])


def test_a_proportional_only_loop_is_tuned_and_stays_so():
    case = case_with(PRESSURE, 0.6, 0.0, 120.0)
    proposal = proposal_of(session(case, loop={"ki_range": [0.0, 0.0]}))
    assert proposal.ki == 0 and proposal.kp > 1.5 and case.loop.figures(proposal).ms <= 2


@pytest.mark.slow
def test_integral_action_is_never_switched_on_uncertified_and_the_reason_says_what_to_do():
    result = session(case_with(PRESSURE, 0.6, 0.0, 120.0), loop={"ki_range": [0.0, 0.5]})
    assert (result["outcome"], result["experiments"]) == ("unchanged", 1)
    assert "loop0 has no integral action: give it a little by hand" in result["reason"]
