import asyncio
import copy
import math
from pathlib import Path

import numpy as np
import pytest

from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.errors import InputError
from gateway.monitor.window import MOST, Sample, Window
from gateway.site.loading import parse_site
from plants_sim.background import in_background
from tests.support.rig import TappedPort, until
from tests.support.sites import small_site


def quick_site(loops=1, paced=False, **monitor):
    return small_site(loops, paced=paced) | {"monitor": {"period": 0.01} | monitor}


@pytest.mark.parametrize("hold", [0.5, 30.0, 3600.0])
def test_a_window_spans_many_holds_in_few_rows_with_the_oldest_first(hold):
    window = Window(1.0, hold)
    for second in range(max(round(50 * hold), 700)):
        window.add(Sample(second, 0.0, 0.0, 1.0))
    times = window.signals()[0]
    assert len(times) <= MOST and 40 * hold <= len(times) * window.step < second
    assert np.all(np.diff(times) == window.step) and times[-1] > second - window.step


def test_travel_counts_what_happens_between_the_kept_samples_but_not_across_gaps():
    window = Window(1.0, 100.0)
    for level in (0.0, 50.0):
        for second in range(100):
            window.add(Sample(0.0, 0.0, level + second % 2, 1.0))
        window.miss(1)
        window.add(Sample(0.0, 0.0, 3e38, 1.0))
    assert window.step == 2 and np.ptp(window.signals()[2, :50]) == 0
    assert window.travel_rate() == 1


def test_a_long_session_leaves_a_short_gap_and_a_long_outage_leaves_nothing():
    window = Window(1.0, 10.0)
    window.add(Sample(1.0, 1.0, 1.0, 1.0))
    for _ in range(5000):
        window.pause()
    assert window.signals().shape == (4, 11)
    window.miss(10**12)
    assert np.isnan(window.signals()).all() and window.travel_rate() is None


async def test_it_reads_in_chunks_assesses_every_loop_and_never_writes(rigs):
    rig = rigs(quick_site(2, loops_per_read=1))
    monitor, unit_io, reads = rig.gateway.monitor, rig.gateway.units["rig"], set()
    rig.port.on_read = lambda readings: reads.add(tuple(readings))
    rig["heat.mode"] = unit_io.mode_code(1, auto=False)
    async with in_background(monitor.run()):
        await until(lambda: all(each and each.samples >= 2 for each in unit_io.health))
    assert [each.manual_share for each in unit_io.health] == [0, 1]
    assert {each.signals for each in monitor.loops} <= reads
    assert monitor.settings["rig"].kp[1, 1] == pytest.approx(-0.35)
    assert not rig.plant.writes


@pytest.mark.parametrize("why", ["paced", "held"])
async def test_samples_that_say_nothing_of_the_loop_do_not_count(rigs, monkeypatch, why):
    rig = rigs(quick_site(paced=why == "paced"))
    monitor = rig.gateway.monitor
    with monkeypatch.context() as patch:
        if why == "held":
            patch.setitem(rig.gateway.jobs, "rig", None)
        async with in_background(monitor.run()):
            await until(lambda: monitor.pollers["opcua"].taken > 5)
    (loop,) = monitor.loops
    loop.assess()
    assert loop.health is None and loop.latest.sp == 50


async def test_a_silent_connection_stalls_no_other_and_its_samples_count_as_missed(rigs):
    data = quick_site()
    data["unit"].append(copy.deepcopy(data["unit"][0]) | {"name": "far", "connection": "modbus"})
    rig, answer = rigs(data), asyncio.Event()

    class Silent(TappedPort):
        async def read(self, signals):
            await answer.wait()
            return await super().read(signals)

    ports = {"opcua": rig.plant.port(), "modbus": Silent(rig.plant.port())}
    monitor = Gateway(rig.site, rig.store, ports, InlineWorker).monitor
    near, far = monitor.pollers.values()
    async with in_background(monitor.run()):
        await until(lambda: near.taken > 10)
        assert far.taken == 0
        answer.set()
        await until(lambda: far.taken > 1)
    assert far.missed >= 8


async def test_a_lost_link_shows_and_is_mended(rigs):
    rig = rigs(quick_site())
    monitor, channel = rig.gateway.monitor, rig.gateway.channels["opcua"]
    async with in_background(monitor.run()):
        await until(lambda: monitor.settings)
        rig.plant.inject("rig", "dropped_replies")
        await until(lambda: monitor.pollers["opcua"].missed > 1 and not monitor.settings)
        assert channel.problem and math.isnan(monitor.loops[0].latest.pv)
        rig.plant.clear_faults()
        await until(lambda: monitor.loops[0].latest.sp == 50)
    assert channel.problem is None


@pytest.mark.parametrize(("key", "value"), [("period", 0), ("loops_per_read", 0), ("keep_traces", 90)])
def test_bad_keys_are_named(key, value):
    with pytest.raises(InputError, match=f"monitor.{key}"):
        parse_site(quick_site(**{key: value}), Path("site.toml"))
