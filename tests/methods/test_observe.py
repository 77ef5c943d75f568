import copy
import pickle
from contextlib import AsyncExitStack

import pytest

from gateway.app.sites import ports_for
from gateway.engine.planning.inspection import inspect
from gateway.engine.running.workers import InlineWorker
from gateway.errors import InputError, RefusedError
from gateway.web.review.report import render_report
from tests.support.operators import HOLD_SCANS, watched_site
from tests.support.rig import until


class PicklingWorker(InlineWorker):
    """Demands what a process of its own would, without the seconds that it takes to start one."""

    def submit(self, call):
        return super().submit(lambda: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(call))())))


@pytest.fixture
async def served(rigs):
    """Over OPC UA. The server logs each write that arrives, refused or not."""

    async def make(data, **options):
        rig = rigs(data, **options)
        await stack.enter_async_context(rig.plant.serve())
        stack.push_async_callback(rig.gateway.close)
        rig.gateway.channels["opcua"].port = ports_for(rig.site)["opcua"]
        return rig

    async with AsyncExitStack() as stack:
        yield make


def move_now_and_then(rig):
    def engineer():
        if rig.port.ticks % HOLD_SCANS == 30:
            rig["flow.sp"] = 102.0 - rig["flow.sp"]

    rig.port.on_tick = engineer


async def test_it_ends_early_with_settings_to_enter_and_nothing_to_accept(rigs):
    rig = rigs(watched_site(watchdog=10.0))
    move_now_and_then(rig)
    result = await rig.run(method="observe")
    plan, advice = result["plan"], result["advice"]
    assert (result["state"], advice["status"], advice["basis"]) == ("unchanged", "suggested", "predicted")
    assert result["plant_time"] < plan["deadline"] / 4 and result["proposal"] == result["baseline"]
    assert not plan["writes"] and not plan["watchdog"] and not plan["warnings"]
    assert {signal for signal, _ in rig.plant.writes} == {"rig.step"}, "only the simulator's pacing"
    with pytest.raises(RefusedError, match="not proposed"):
        await rig.gateway.accept(rig.session, "olga", "")
    report = render_report(rig.store, rig.gateway.describe(rig.session))
    assert all(words in report for words in ("Settings to enter by hand", "Proportional band", "New, predicted"))
    assert "Every tag that may be written" not in report


async def test_with_no_moves_time_runs_out_and_it_says_what_was_missing(rigs):
    result = await rigs(watched_site(max_time=40.0)).run(method="observe")
    assert result["state"] == "unchanged" and result["plant_time"] == pytest.approx(40.0)
    assert result["reason"].startswith("Time is up") and "3 more of flow" in result["reason"]


async def test_a_change_of_tuning_ends_it_and_a_loop_in_manual_is_refused(rigs):
    rig = rigs(watched_site())
    rig.once(lambda: rig.port.ticks == 100, lambda: rig.__setitem__("flow.gain", 300.0))
    result = await rig.run(method="observe")
    assert result["state"] == "aborted" and "flow.gain" in result["reason"] and not result["advice"]
    rig["flow.mode"] = rig.gateway.units["rig"].mode_code(0, auto=False)
    with pytest.raises(InputError, match="put flow in auto"):
        await rig.plan(method="observe")


async def test_a_read_only_server_sees_no_write_on_the_wall_clock(served):
    data = watched_site(paced=False, watchdog=10.0, max_time=5.5)
    data["unit"][0]["hold"] = 4.0
    rig = await served(data)
    await rig.begin(method="observe")
    for samples, setpoint in ((8, 52.0), (20, 50.0)):
        await until(lambda samples=samples: rig.gateway.jobs["rig"].sampler.count >= samples)
        rig["flow.sp"] = setpoint
    result = await rig.end()
    assert (result["state"], result["advice"]["moves"]) == ("unchanged", [2]) and not rig.plant.writes


async def test_check_and_the_monitor_advise_from_a_read_only_server_which_sees_no_write(served):
    """The server's plant stands still but for the scans that the test runs, so that no clock is needed."""
    data = watched_site(paced=False, watchdog=10.0)
    still = copy.deepcopy(data)
    still["unit"][0]["simulator"]["paced"] = True
    rig = await served(data, controller=still, workers=PicklingWorker)
    report = await inspect(rig.gateway.units["rig"])
    assert not report["problems"] and "Every tag is read-only for this user" in report["warnings"][0]
    with pytest.raises(RefusedError, match="read-only"):
        await rig.plan()
    monitor, poller = rig.gateway.monitor, rig.gateway.monitor.pollers["opcua"]
    for scan in range(4 * HOLD_SCANS):
        if scan % HOLD_SCANS == 30:
            rig["flow.sp"] = 102.0 - rig["flow.sp"]
        rig.plant.advance("rig", 1)
        await poller._read(*poller._chunks)
    monitor.advisers["rig"].interrupt()
    await monitor.learn()
    assert monitor.advisers["rig"].advice.status == "suggested" and not rig.plant.writes
