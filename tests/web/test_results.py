"""The terminal, the console and the report say the same of a plan and a result. The sessions here are made up."""

import html
import io
import json
import re
from dataclasses import asdict

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from gateway.cli.display import show_plan, show_result
from gateway.store.database import canonical
from gateway.tuning.model import Element, Model
from gateway.tuning.prediction import Comparison, Interval, LoopPrediction, Prediction
from gateway.tuning.trace import CHANNELS, Trace
from gateway.web.review import figures
from gateway.web.review import session as review
from tests.support.sites import small_site
from tests.support.web import Web

HOSTILE = '[bold]<b x="y">[/nothing]</script>'
RANDOM_TEST = {"shortest_interval": 2, "longest_interval": 9, "least_time": 30, "most_time": 90, "trial_time": 20}


def metrics(iae, tv):
    return {"iae": [iae], "tv": [tv]}


def trial(purpose, cost=None, **more):
    settings = {"kp": [[0.25]], "ki": [[0.12]], "kd": [[0.0]], "b": [1.0], "dt": [0.1]}
    entry = {"settings": settings, "purpose": purpose, "cost": cost, "metrics": None, "tripped": None}
    return entry | {"samples": [10, 20]} | more


IDENTIFICATION = trial("baseline", 1.0, metrics=metrics(777.0, 888.0))
TRIPPED = trial("search", tripped="flow oscillates")
FIRST_TRY = trial("confirmation", 0.9, metrics=metrics(9.0, 1.0), replayed=metrics(10.0, 1.0), cost_spread=0.2)
CONFIRMED = trial(
    "confirmation", 0.6, metrics=metrics(12.0, 9.0), replayed=metrics(20.0, 3.0), cost_spread=0.05, expected_cost=0.55
)


def prediction(**changed):
    loop = {
        "ms": Comparison(Interval(1.234, 1.21, 1.26), Interval(1.634, 1.512, 1.791)),
        "overshoot": Comparison(Interval(0, 0, 0), Interval(0.123, 0.08, 0.17)),
        "noise": Comparison(Interval(0.001, 0.001, 0.001), Interval(0.00812, 0.0078, 0.0085)),
        "setpoint_error": Interval(0.512, 0.47, 0.56),
        "load_error": Interval(0.333, 0.3, 0.37),
        "movement": Interval(2.0, 1.8, 2.2),
        "excursion": None,
        "backlash": 0.0,
    }
    return asdict(Prediction("balanced", Interval(0.42, 0.39, 0.46), (LoopPrediction("flow", **loop | changed),)))


def proposal(**more):
    return {
        "trials": [IDENTIFICATION, TRIPPED, FIRST_TRY, CONFIRMED],
        "proposal": CONFIRMED["settings"] | {"kp": [[0.75]]},
        "changes": [{"signal": "rig.flow.gain", "old": 0.25, "new": 0.75}],
        "prediction": prediction(),
    } | more


def words(text):
    return " ".join(text.split())


class Stored:
    """One session, put straight into a gateway's store."""

    def __init__(self, rig):
        self.rig, self.client = rig, Web(rig).by_token("engineer")

    async def put(self, state="planned", result=None, evidence=None, replan=None, **options):
        sessions = self.rig.store.sessions
        plan = sessions.get(await self.rig.plan(**options)).plan
        plan["test"] = plan["test"] and RANDOM_TEST
        if replan:
            replan(plan)
        self.rig.store.database.execute("UPDATE sessions SET plan = ?, state = ?", canonical(plan), state)
        if result:
            sessions.save_result(1, {"plant_time": 3.0} | result)
            sessions.save_document(1, "evidence", evidence or {})
            self.rig.store.traces.save(1, Trace(0.1, np.full((30, len(CHANNELS), 1), 50.0)), 0)
        self.session = self.rig.gateway.describe(1)
        return self

    async def pages(self):
        answers = [await self.client.get(path) for path in ("/sessions/1", "/sessions/1/report")]
        assert [answer.status_code for answer in answers] == [200, 200]
        return [answer.text for answer in answers]

    async def views(self):
        """The words in the terminal, the console and the report."""
        console = Console(file=io.StringIO(), markup=False, width=200)
        (show_plan if self.session.state == "planned" else show_result)(self.session, console)
        bodies = [page[page.index("<main") : page.index("</main>")] for page in await self.pages()]
        plain = [html.unescape(re.sub(r"(?s)<script.*?</script>|<[^>]*>", " ", body)) for body in bodies]
        return [words(text) for text in (console.file.getvalue(), *plain)]

    async def says(self, *phrases, never=()):
        for view in await self.views():
            assert [phrase for phrase in phrases if phrase not in view] == [], view
            assert [phrase for phrase in never if phrase in view] == [], view

    def figures(self):
        return review.of_session(self.rig.store, self.session).figures | figures.costs(self.session)


async def test_the_plan_shows_the_test_the_aim_and_the_limits(rigs):
    goals = {"heat": {"goal": "averaging", "band": 4}}
    stored = await Stored(rigs(small_site(2))).put(style="tight", goals=goals)
    await stored.says(
        "flow: the setpoint moves by at most +2, and back.",
        "heat: at most +1 is added to the output",
        "2 s to 9 s apart",
        "All loops move at once.",
        "identification takes 30 s to 90 s",
        "Each trial takes 20 s.",
        "flow: the least error after setpoint changes and load upsets",
        "within ±4 of its setpoint, after a flow change that takes 10 of output",
        "Style tight: a peak sensitivity (Ms) of about 1.9",
        "(Ms) is at most 2,",
        "1.5% of its range",
        "No other loop's error may grow by more than 10%, unless",
        never=["Error (IAE) ×", "into each experiment"],
    )


async def test_a_papers_plan_shows_its_steps_and_weights_and_claims_no_limits(rigs):
    stored = await Stored(rigs(small_site(limits=False))).put(method="bo")
    await stored.says("15 s into each experiment", "Error (IAE) × 0.9", "switches off", never=["Style", "(Ms) is"])


async def test_a_proposal_keeps_measured_and_predicted_apart(rigs):
    stored = await Stored(rigs()).put("proposed", proposal(prediction=prediction(backlash=1.04)))
    for view in await stored.views():
        measured, _, predicted = view.partition("Measured on the plant")[2].partition("Predicted by the model")
        assert "Old, replayed New, measured" in measured and "(Ms)" not in measured and "777" not in measured
        assert all(row in measured for row in ("20 12 -40%", "Valve travel 3 9 +200% All", "1 0.60 -40% ± 6%"))
        assert "Old, predicted New, predicted" in predicted and "95%" in predicted
    await stored.says(
        "(Ms) 1.23 (1.21 to 1.26) 1.6 (1.5 to 1.8)",
        "Setpoint error, old = 1 1 0.51 (0.47 to 0.56)",
        "Load error, old = 1 1 0.33 (0.30 to 0.37)",
        "% of the step 0 12 (8 to 17)",
        "% of range 0.10 0.81 (0.78 to 0.85)",
        "Backlash found in the valve 1",
        "4 confirmation -40% ± 6% -45%",
        "Experiment 2 (search) tripped a guard: flow oscillates",
        never=["gets worse"],
    )
    assert "-40% ± 6%" in (await stored.client.get("/sessions")).text


async def test_a_predicted_loss_is_announced_before_the_tables(rigs):
    result = proposal(prediction=prediction(load_error=Interval(3.58, 3.5, 3.7)))
    for view in await (await Stored(rigs()).put("proposed", result)).views():
        assert view.index("flow gets worse: 3.6 times the load error, as predicted.") < view.index("Measured on")


async def test_a_proposal_opens_with_a_row_for_the_loop_and_folds_the_rest(rigs):
    stored = await Stored(rigs()).put("proposed", proposal(prediction=prediction(load_error=Interval(3.58, 3.5, 3.7))))
    for view in (await stored.views())[1:]:
        assert "flow 0.25 → 0.75 0.12 2.08 → 6.25 -49% +260% +100% 0 → 12 1.2 → 1.6 -40% +200%" in view
    for page in await stored.pages():
        first = page[page.index("<main") : page.index("<details")]
        assert "gets worse" in first and first.count('class="chart"') == 1 and "Measured on the plant" not in first


async def test_the_model_is_drawn_and_claims_no_delay_that_samples_cannot_show(rigs):
    model = Model.of([[Element.from_lags(2.0123, [0.2468], delay=7.11e-9)]]).to_json()
    stored = await Stored(rigs()).put("proposed", proposal(), {"model": model, "model_errors": [0.04]})
    assert all("gain 2, slowest lag 0.25 s, delay under 0.1 s" in page for page in await stored.pages())
    (line,) = stored.figures()["model-0"]["data"]
    assert line["y"] == pytest.approx(2.0123 * (1 - np.exp(-np.array(line["x"]) / 0.2468)), abs=1e-5)


async def test_a_lag_longer_than_the_session_is_not_given_as_known(rigs):
    model = Model.of([[Element.from_lags(77.0, [6000.0])]]).to_json()
    stored = await Stored(rigs()).put("proposed", proposal(), {"model": model, "model_errors": [0.04]})
    assert all("settles too slowly" in page and "gain 77" not in page for page in await stored.pages())


@pytest.mark.parametrize(("after", "warned"), [(3.6, False), (4.4, True)])
async def test_an_averaging_loop_is_judged_by_its_band_and_its_valve(rigs, after, warned):
    excursion = Comparison(Interval(1, 1, 1), Interval(after, after, after))
    expected = prediction(excursion=excursion, load_error=Interval(9, 9, 9), movement=Interval(0.4, 0.4, 0.4))
    calm = CONFIRMED | {"metrics": metrics(60.0, 1.0)}
    result, goals = proposal(trials=[IDENTIFICATION, calm], prediction=expected), {"goal": "averaging", "band": 4}
    stored = await Stored(rigs()).put("proposed", result, goals={"flow": goals})
    ending = "outside the band" if warned else "Setpoint error"
    await stored.says(f"flow change of 10; band ±4 1.00 {after:.2f} {ending}", never=["worse", "Backlash"])


async def test_the_confirmation_is_drawn_against_the_replay_and_the_model_may_be_unstable(rigs):
    model = Model.of([[Element((1.0,), (-10.0, 1.0), 0.5)]]).to_json()
    evidence = {"replayed": {"pv": [[[0.0, 0.9], [50.0, 51.0]]]}, "model": model, "model_errors": [0.0432]}
    stored = await Stored(rigs()).put("proposed", proposal(), evidence)
    drawn = stored.figures()
    old, new, _ = drawn["response-pv-0"]["data"]
    assert (old["name"], old["y"], new["name"], new["x"][-1]) == ("Old, replayed", [50, 51], "New, measured", 0.9)
    bars, expected, tripped = drawn["costs"]["data"]
    assert (bars["x"], expected["x"], tripped["x"]) == ([1, 3, 4], [4], [2])
    assert bars["error_y"]["array"] == pytest.approx([0, 36, 6])
    for page in await stored.pages():
        assert all(text in page for text in ("doubles in 6.9 s", "Uncertainty near crossover", ">4.3%<"))


@pytest.mark.parametrize("state", ["unchanged", "aborted"])
async def test_the_reason_comes_first_and_a_tripped_confirmation_measures_nothing(rigs, state):
    trials = [IDENTIFICATION, FIRST_TRY, trial("confirmation", tripped="flow left its limits")]
    result = {"trials": trials, "reason": "Raise setpoint_step.", "notes": ["A note."], "prediction": prediction()}
    stored = await Stored(rigs()).put(state, result)
    await stored.says(
        "Experiment 3 (confirmation) tripped a guard: flow left its limits",
        "Best found, predicted",
        "were not proposed",
        never=["Measured on the plant", "New, predicted"],
    )
    for view in await stored.views():
        assert (
            view.index("Raise setpoint_step.") < re.search("3 experiments|Finished|Ended|tripped|A note", view).start()
        )


async def test_a_prediction_without_new_settings_describes_the_old_ones(rigs):
    alone = Comparison(Interval(2.5, 2.5, 2.5), None)
    absent = dict.fromkeys(("setpoint_error", "load_error", "movement"))
    expected = prediction(ms=alone, overshoot=alone, noise=alone, **absent) | {"cost": None}
    stored = await Stored(rigs()).put("unchanged", {"trials": [IDENTIFICATION], "prediction": expected}, method="bo")
    await stored.says("(Ms) 2.50 above 2", never=["Best found", "New, predicted", "Load error"])


async def test_settings_that_only_closed_the_loop_do_not_take_the_searchs_figures(rigs):
    closing = IDENTIFICATION | {"settings": proposal()["proposal"]}
    stored = await Stored(rigs(small_site(mode="manual"))).put("proposed", proposal(trials=[closing, CONFIRMED]))
    await stored.says("Tried, measured", "were not proposed", "those that closed the loops", never=["New, "])


@pytest.mark.parametrize("state", ["planned", "proposed"])
async def test_a_session_stored_by_the_first_release_is_still_shown(rigs, state):
    def as_released(plan):
        for key in ("version", "style", "limits", "weighted", "test"):
            del plan[key]
        for key in ("goal", "band", "flow_change"):
            del plan["loops"][0][key]

    result = proposal(trials=[IDENTIFICATION, trial("confirmation", 0.6, metrics=metrics(388.5, 1776.0))])
    del result["prediction"]
    evidence = {"model": Model.of([[Element.from_lags(2.0, [2.0])]]).to_json(), "model_errors": [0.02]}
    stored = await Stored(rigs()).put(state, result if state == "proposed" else None, evidence, as_released)
    if state == "planned":
        await stored.says("moves by +2, at the start of each experiment", "Error (IAE) × 0.9", never=["Ms"])
    else:
        await stored.says("Old, measured", "777 388 -50%", "2.0 times the valve travel", never=["Predicted by"])
        assert [line["name"] for line in stored.figures()["response-op-0"]["data"]] == ["Before", "After"]
        assert all("Error on unseen data" in page for page in await stored.pages())


async def test_hostile_names_units_and_messages_stay_text(rigs):
    data = small_site()
    data["unit"][0]["loop"][0] |= {"pv_unit": HOSTILE, "op_unit": HOSTILE, "goal": "averaging"}
    excursion = Comparison(Interval(1, 1, 1), Interval(2, 2, 2))
    trials = [IDENTIFICATION, trial("search", tripped=HOSTILE), CONFIRMED]
    result = {"trials": trials, "reason": HOSTILE, "prediction": prediction(excursion=excursion, backlash=1.0)}
    stored = await Stored(rigs(data)).put(
        "unchanged", result, replan=lambda plan: plan["loops"][0].update(name=HOSTILE)
    )
    await stored.says(f"tripped a guard: {HOSTILE}", f"band ±10 {HOSTILE}", f"{HOSTILE} Peak sensitivity")
    form = (await stored.client.get("/plan")).text
    assert all('<b x="y">' not in page for page in [form, *await stored.pages()]) and "&lt;b x=" in form
    assert "<b" not in json.dumps(stored.figures())


async def test_the_metrics_give_measured_costs_and_pass_over_a_tripped_trial(rigs):
    stored = await Stored(rigs()).put("unchanged", {"trials": [IDENTIFICATION, CONFIRMED, FIRST_TRY, TRIPPED]})
    families = text_string_to_metric_families((await stored.client.get("/metrics")).text)
    found = {sample.name: sample.value for family in families for sample in family.samples}
    names = ("experiments", "latest_cost_ratio", "best_cost_ratio")
    assert [found[f"tunegate_session_{name}"] for name in names] == [4, 0.9, 0.6]
