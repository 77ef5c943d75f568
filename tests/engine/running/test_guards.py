"""Safety rule 5: guards look at every sample."""

import math

import numpy as np
import pytest

from gateway.engine.running.guards import LoopGuard
from gateway.errors import AbortError, TripError
from gateway.links.port import LinkError, Reading
from gateway.methods.requests import Announce, Move, Observe, TrialTrippedError, Tune
from gateway.methods.shared.step_experiment import run_experiment
from gateway.methods.trials import Trial
from gateway.tuning.model import Element, Model
from tests.support.rig import route_to, scripted
from tests.support.scripts import in_trial, trial
from tests.support.sites import small_site

TOO_MILD = Model.of([[Element.from_lags(0.2, [2.0], delay=0.5)]])


def spoil(rig, reading):
    rig.port.on_read = lambda readings: readings.update({s: reading for s in readings if s.endswith(".pv")})


async def test_a_limit_crossing_starts_restore_at_once(rigs, monkeypatch):
    data = small_site()
    data["unit"][0]["loop"][0]["pv_limits"] = [45.0, 52.05]
    data["unit"][0]["guards"] = {"max_trips": 0}
    rig, outside = rigs(data), []
    rig.port.on_tick = lambda: outside.append(1) if rig["flow.pv"] > 52.05 and len(rig.port.writes) == 4 else None
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert "outside its limits" in result["reason"] and len(outside) == 1
    assert rig.held() == rig.original


async def test_a_trip_on_the_running_settings_ends_the_session(rigs):
    data = small_site()
    data["unit"][0]["loop"][0]["pv_limits"] = [45.0, 52.2]
    rig = rigs(data)
    result = await rig.run(method="bo")
    assert result["outcome"] == "aborted" and "outside its limits" in result["trials"][0]["tripped"]
    assert rig.held() == rig.original


async def test_an_unstable_trial_is_undone_remembered_and_survived(rigs, monkeypatch):
    known = []

    def try_wrong_model(task):
        known.extend(task.tripped_before)
        route = yield from route_to(task, kp=3.4, ki=1.5, model=TOO_MILD)
        found = yield from run_experiment(task, route.target, route, "search")
        entry = {"settings": found.settings.to_json(), "cost": None, "purpose": "search", "tripped": found.tripped}
        yield Announce(trials=[Trial(**entry)])

    rig, method = rigs(), scripted(monkeypatch, try_wrong_model)
    result = await rig.run(method=method)
    assert result["outcome"] == "unchanged" and "oscillation is growing" in result["trials"][0]["tripped"]
    assert rig.held() == rig.original
    await rig.run(method=method)
    assert [each.kp[0, 0] for each in known] == [pytest.approx(3.4)]


async def test_too_many_trips_end_the_session(rigs, monkeypatch):
    def stubborn(task):
        route = yield from route_to(task, kp=3.4, ki=1.5, model=TOO_MILD)
        while True:
            try:
                yield Tune(route)
                yield Move(0, "setpoint", 2.0)
                yield Observe(300)
            except TrialTrippedError:
                continue

    rig = rigs()
    assert (await rig.run(method=scripted(monkeypatch, stubborn)))["outcome"] == "aborted"
    assert len(rig.events("guard_tripped")) == 3 and rig.held() == rig.original


async def test_long_saturation_trips(rigs, monkeypatch):
    def push(task):
        yield Move(0, "setpoint", 2.0)
        yield Observe(400)

    data = small_site()
    data["unit"][0]["loop"][0] |= {"op_limits": [30.0, 40.5]}
    assert "at its limit" in (await rigs(data).run(method=scripted(monkeypatch, push)))["reason"]


@pytest.mark.parametrize(
    ("reading", "complaint"), [(Reading(math.nan, "bad quality"), "bad quality"), (Reading(51.0), "frozen")]
)
async def test_bad_and_frozen_signals_end_the_session(rigs, monkeypatch, reading, complaint):
    rig = rigs()
    rig.once(in_trial(rig), lambda: spoil(rig, reading))
    assert complaint in (await rig.run(method=scripted(monkeypatch, trial)))["reason"]
    assert rig.held() == rig.original


async def test_one_lost_reply_is_survived(rigs, monkeypatch):
    def drop(_):
        rig.port.on_read = None
        raise LinkError("timed out")

    rig = rigs()
    rig.once(in_trial(rig), lambda: setattr(rig.port, "on_read", drop))
    assert (await rig.run(method=scripted(monkeypatch, trial)))["outcome"] == "unchanged"


async def test_the_interlock_ends_the_session(rigs, monkeypatch):
    rig = rigs()
    rig.once(in_trial(rig), lambda: rig.__setitem__("interlock", 1.0))
    assert "interlock" in (await rig.run(method=scripted(monkeypatch, trial)))["reason"]
    assert rig.held() == rig.original


async def test_the_deadline_ends_the_session(rigs, monkeypatch):
    rig = rigs(small_site(max_time=20.0))
    result = await rig.run(method=scripted(monkeypatch, trial))
    assert "deadline" in result["reason"] and result["plant_time"] == pytest.approx(20)
    assert rig.held() == rig.original


@pytest.mark.parametrize(("kp", "ki", "trips"), [(2.0, 0.8, False), (3.4, 1.5, True)])
async def test_frequent_moves_neither_trip_a_lively_trial_nor_hide_an_unstable_one(rigs, monkeypatch, kp, ki, trips):
    def shake(task):
        yield Tune((yield from route_to(task, kp=kp, ki=ki, model=TOO_MILD)))
        try:
            for k, samples in enumerate(np.random.default_rng(0).integers(5, 50, 12)):
                yield Move(0, "setpoint", 2.0 * (1 - k % 2))
                yield Observe(int(samples))
        except TrialTrippedError as trip:
            yield Announce(note=str(trip))

    rig = rigs()
    result = await rig.run(method=scripted(monkeypatch, shake))
    assert result["outcome"] == "unchanged" and rig.held() == rig.original
    assert any("oscillation" in note and "kp_range" in note for note in result["notes"]) == trips


def guard_of(rig, *, trial):
    unit = rig.site.units[0]
    guard = LoopGuard(unit, unit.loops[0])
    guard.calibrate(0.05, 0.15)
    guard.judge_afresh(trial=trial)
    return guard


def complaint_about(guard, errors):
    try:
        for error in errors + np.random.default_rng(1).normal(0, 0.05, len(errors)):
            guard.check_process(50.0, 50.0 + error, 40.0, auto=True)
    except TripError as trip:
        return str(trip)
    return ""


@pytest.mark.parametrize(
    ("rate", "trial", "trips"),
    [(-0.02, False, False), (0.0, False, False), (0.02, False, True), (-0.03, True, False), (0.0, True, True)],
)
async def test_a_steady_cycle_trips_a_trial_but_only_a_growing_one_the_units_own_settings(rigs, rate, trial, trips):
    time = np.arange(0, 80, 0.1)
    complaint = complaint_about(guard_of(rigs(), trial=trial), 1.5 * np.exp(rate * time) * np.sin(0.6 * time))
    assert ("oscillation is growing" in complaint) == trips


async def test_a_runaway_trips_long_before_the_limit_and_a_drift_does_not(rigs):
    rig, time = rigs(), np.linspace(0, 1, 300)
    assert "running away" in complaint_about(guard_of(rig, trial=True), 0.2 * 30**time)
    assert complaint_about(guard_of(rig, trial=True), 15 * time) == ""


@pytest.mark.parametrize(("period", "within"), [(1, 22), (5, 22), (30, 125)])
async def test_a_noisy_pv_is_frozen_after_a_few_missed_updates(rigs, period, within):
    guard = guard_of(rigs(), trial=False)
    for pv in np.random.default_rng(0).normal(50, 0.1, 40).repeat(period):
        guard.check_signal(50.0, pv, 40.0)
    with pytest.raises(AbortError, match=r"frozen.*guards\.max_stale"):
        for _ in range(within):
            guard.check_signal(50.0, pv, 40.0)


async def test_a_quantised_pv_may_rest_until_the_output_has_moved_for_a_hold(rigs):
    guard = guard_of(rigs(), trial=False)
    for pv in [*np.random.default_rng(0).choice([49.5, 50.0, 50.5], 60), *[50.0] * 1000]:
        guard.check_signal(50.0, pv, 40.0)
    with pytest.raises(AbortError, match="while the output moved"):
        for _ in range(152):
            guard.check_signal(52.0, 50.0, 42.0)
