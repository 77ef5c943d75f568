"""A guided session keeps to its approved moves, budget and time, and says which of them stopped it."""

import numpy as np
import pytest

from gateway.links.port import Reading
from tests.support.sites import small_site


async def test_the_moves_keep_to_the_steps_and_times_that_the_plan_shows(rigs):
    data = small_site(2)
    data["unit"][0]["loop"][1]["setpoint_step"] = -2.0
    rig = rigs(data)
    result = await rig.run()
    test, trace = result["plan"]["test"], rig.store.traces.load(rig.session, 0.1, 2)
    lengths = [0.1 * np.ptp(trial["samples"]) for trial in result["trials"]]
    assert test["least_time"] <= lengths[0] <= test["most_time"] + 0.5
    assert lengths[1:] == pytest.approx([test["trial_time"]] * (result["experiments"] - 1), abs=0.25)
    assert len(result["plan"]["steps"]) == 4 and result["outcome"] == "proposed" and rig.held() == rig.original
    for step in result["plan"]["steps"]:
        signal = (trace.sp if step["kind"] == "setpoint" else trace.load)[:, step["loop"]]
        shares = (signal - signal[0]) / step["size"]
        assert shares.min() == 0 and 0.5 <= shares.max() <= 1
        intervals = 0.1 * np.diff(np.flatnonzero(np.diff(signal)))
        assert len(intervals) > 8 and intervals.min() >= test["shortest_interval"] - 1e-9
        assert intervals[signal[np.flatnonzero(np.diff(signal))[1:]] != signal[0]].max() <= test["longest_interval"]
    assert abs(np.corrcoef(trace.sp.T)[0, 1]) < 0.5


async def test_moves_shrink_where_together_they_would_trip(rigs):
    data = small_site()
    data["unit"][0]["loop"][0] |= {"pv_limits": [48.8, 56.0], "load_step": 4.0, "setpoint_step": 4.0}
    result = await rigs(data).run(budget=1)
    assert result["outcome"] == "unchanged", result["reason"]


async def test_a_budget_of_one_writes_no_gain_and_says_what_to_raise(rigs):
    rig = rigs()
    result = await rig.run(budget=1)
    assert (result["outcome"], result["experiments"]) == ("unchanged", 1) and "Raise tuning.budget" in result["reason"]
    assert {signal.split(".")[-1] for signal, _ in rig.port.writes} == {"sp", "load"}


@pytest.mark.parametrize(("budget", "purposes"), [(2, ["confirmation"]), (3, ["search", "confirmation"])])
async def test_a_small_budget_keeps_its_last_experiment_to_confirm(rigs, budget, purposes):
    result = await rigs().run(budget=budget)
    assert [trial["purpose"] for trial in result["trials"]] == ["baseline", *purposes]
    assert result["outcome"] == "proposed" and result["proposal"] == result["trials"][-1]["settings"]


@pytest.mark.parametrize(("max_time", "outcome"), [(30.0, "unchanged"), (55.0, "proposed"), (70.0, "proposed")])
async def test_a_tight_max_time_ends_in_a_verdict(rigs, max_time, outcome):
    result = await rigs(small_site(max_time=max_time)).run()
    assert result["outcome"] == outcome and result["plant_time"] <= max_time, result["reason"]
    if outcome == "proposed":
        last = result["trials"][-1]
        assert last["purpose"] == "confirmation" and last["settings"] == result["proposal"]
    else:
        assert "Raise tuning.max_time" in result["reason"]


async def test_a_tripped_trial_is_the_reason(rigs):
    rig = rigs()

    def upset_on_trial(readings):
        if rig["flow.gain"] != rig.original["rig.flow.gain"] and "rig.flow.pv" in readings:
            readings["rig.flow.pv"] = Reading(71.0)

    rig.port.on_read = upset_on_trial
    result = await rig.run(budget=2)
    assert result["outcome"] == "unchanged" and rig.held() == rig.original
    assert result["reason"].startswith("A guard stopped trial 2") and "outside its limits" in result["reason"]
