"""Sessions in memory under the simulator's faults."""

import asyncio
import threading
from concurrent.futures import Future, ProcessPoolExecutor

import pytest

from gateway.engine.running.workers import ProcessWorker
from gateway.methods.requests import Move, Observe, Tune
from tests.support.rig import route_to, scripted


def trial(task):
    yield Tune((yield from route_to(task)), trial=True)
    yield Move(0, "setpoint", 2.0)
    yield Observe(1000)


async def stuck_in_restore(rigs, monkeypatch, kind):
    """The fault keeps the gain from going back, and the alarm is up."""
    rig = rigs()

    def strike():
        rig.plant.inject("rig", kind, signal="flow.gain", duration=600)
        rig.gateway.stop(rig.session, "olga")

    rig.once(lambda: rig["flow.sp"] == 52, strike)
    await rig.begin(method=scripted(monkeypatch, trial))
    while not rig.gateway.describe(rig.session).to_json()["progress"]["alarm"]:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    return rig


KINDS = ["refused_writes", "clamped_writes", "overwritten_writes"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("signal", "value"), [("flow.gain", 0.33), ("flow.sp", 48.0)])
async def test_the_operator_wins_while_restore_is_stuck(rigs, monkeypatch, kind, signal, value):
    rig = await stuck_in_restore(rigs, monkeypatch, kind)
    rig[signal] = value
    rig.plant.clear_faults()
    assert (await rig.end())["left_alone"] == [f"rig.{signal}"]
    assert rig.held() == rig.original | {f"rig.{signal}": value}


@pytest.mark.parametrize("kind", KINDS)
async def test_what_the_controller_made_of_a_write_is_undone_after_a_crash(rigs, monkeypatch, kind):
    rig = await stuck_in_restore(rigs, monkeypatch, kind)
    await rig.crash()
    rig.plant.clear_faults()
    rig.start()
    assert (await rig.end())["left_alone"] == [] and rig.held() == rig.original


async def test_guards_and_heartbeat_run_while_a_worker_process_starts(monkeypatch):
    loop_ran = threading.Event()

    def slow_start(pool, function, call):
        answer = Future()
        answer.set_result(loop_ran.wait(20))
        return answer

    monkeypatch.setattr(ProcessPoolExecutor, "submit", slow_start)
    worker = ProcessWorker()
    asyncio.get_running_loop().call_later(0.01, loop_ran.set)
    assert await worker.submit(int)
    worker.close()
