import asyncio
import gc
import sys
from collections import deque
from pathlib import Path

import pytest

from gateway.app.simulation.site import SimulatedSite
from gateway.engine.planning.drafting import Options
from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.engine.writing import decision
from gateway.methods.planned_moves import PlannedMoves
from gateway.methods.requests import Move, Observe, Tune
from gateway.site.loading import parse_site
from gateway.store.store import Store
from tests.histories.cascades import CascadeHistory
from tests.histories.history import run_history
from tests.support.rig import route_to, scripted
from tests.support.sites import UNIT, small_site
from tests.support.virtual_time import VirtualTime

DAY = 86400


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_histories_leave_nothing_changed_without_an_alarm(first):
    outcomes = {seed: run_history(seed) for seed in range(first, first + 30)}
    assert {seed: each.problems for seed, each in outcomes.items() if each.problems} == {}
    assert sum(each.writes for each in outcomes.values()) > 100


def test_histories_leave_no_cascade_open_unless_it_was_taken_over():
    outcomes = {seed: run_history(seed, CascadeHistory) for seed in range(15)}
    assert {seed: each.problems for seed, each in outcomes.items() if each.problems} == {}
    assert sum(each.writes for each in outcomes.values()) > 100


def test_the_judge_catches_a_cascade_that_is_closed_with_a_bump(monkeypatch):
    monkeypatch.setattr(decision, "bumpless", lambda *_: True)
    problems = (problem for seed in range(50) for problem in run_history(seed, CascadeHistory).problems)
    assert any("bumps the setpoint" in problem for problem in problems)


def test_a_mode_that_passes_through_a_withdrawn_target_is_not_taken_for_the_operators():
    assert run_history(2181, CascadeHistory).problems == []


@pytest.mark.parametrize("seed", [1588, 2028, 2906])
def test_a_valve_moved_further_than_its_loop_moves_it_is_not_taken_for_the_gateways(seed):
    outcome = run_history(seed)
    assert outcome.problems == [] and outcome.alarmed


def test_what_the_watchdog_puts_back_is_not_taken_for_a_clamp():
    assert run_history(9087).problems == []


def test_a_late_twin_of_an_overwritten_restore_does_not_close_the_loop():
    assert run_history(471).problems == []


def test_the_judge_catches_a_restore_that_overrules_the_operator(monkeypatch):
    def regardless(self, signal):
        was, now = self._was.get(signal), self._now.get(signal)
        return None if None in (was, now) or self._layout.same(signal, was, now) else decision.Change(signal, now, was)

    monkeypatch.setattr(decision._Restoring, "_undo", regardless)
    assert any("undoes the operator's" in problem for seed in range(200) for problem in run_history(seed).problems)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_three_days_end_restored_in_bounded_memory_whatever_the_wall_clock_does(monkeypatch, tmp_path):
    clock, blocks = VirtualTime(), []

    def three_days(task):
        yield Tune((yield from route_to(task, kp=0.4, ki=0.15)))
        for hour in range(72):
            for offset in (2.0, 0.0):
                yield Move(0, "setpoint", offset)
                yield Observe(1800)
            clock.wall_offset = (-1) ** hour * DAY * (hour % 3)
            if hour % 24 == 23:
                gc.collect()
                blocks.append(sys.getallocatedblocks())
        yield Move(0, "setpoint", 2.0)

    data = small_site(paced=False, watchdog=30.0)
    data["unit"][0] |= {"sample": 1.0, "scan": 1.0}
    site = parse_site(data, Path("days.toml"))
    method = scripted(monkeypatch, three_days, moves=lambda s: PlannedMoves(3 * DAY, 4 * DAY, s.experiment.steps))

    async def session():
        plant, store = SimulatedSite(site), Store(tmp_path)
        plant.writes = deque(maxlen=1)
        running = asyncio.create_task(plant._units[UNIT].follow_wall_clock())
        gateway = Gateway(site, store, {"opcua": plant.port()}, InlineWorker)
        held = [*gateway.units[UNIT].held, f"{UNIT}.owner"]
        original, number = list(map(plant.read, held)), await gateway.plan(UNIT, "erin", Options(method=method))
        await gateway.approve(number, "olga", gateway.record(number).plan_hash)
        sampler = gateway.jobs[UNIT].sampler
        await gateway.finished(number)
        running.cancel()
        assert list(map(plant.read, held)) == original and store.audit.verify().problem is None
        return gateway.describe(number).to_json(), sampler

    result, sampler = clock.run(session())
    assert (result["outcome"], result["unresolved"], sampler.missed) == ("unchanged", [], 0)
    assert result["plant_time"] > 3 * DAY and sampler._data.nbytes < 2.1 * sampler.trace.data.nbytes
    # Two days are 172,800 samples and 96 writes.
    assert blocks[2] - blocks[0] < 2_000
