"""Loop health, the comparison after a change, metrics and retention, as a user sees them."""

import asyncio
import copy
import math
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.engine.housekeeping import SETTLED, prune_traces
from gateway.engine.states import State
from gateway.store import retention
from gateway.store.database import now, stamp
from plants_sim.background import in_background
from tests.support.rig import scripted
from tests.support.scripts import propose
from tests.support.sites import small_site
from tests.support.web import Web


def swing(watched, size, samples=400):
    """Shows the monitor a cycle of 20 samples, even on a paced unit."""
    watched._paced = False
    for k in range(samples):
        wave = size * math.sin(math.tau * k / 20)
        watched.take((50.0, 50.0 + wave, 40.0 - wave, watched.unit_io.mode_code(0, auto=True)), held=False)
    watched.assess()


async def scrape(client, **labels):
    own = labels | {"site": "small"}
    families = text_string_to_metric_families((await client.get("/metrics")).text)
    samples = (sample for family in families for sample in family.samples)
    return {each.name.removeprefix("tunegate_"): each.value for each in samples if each.labels == own}


async def test_a_large_site_is_ranked_and_paged_and_only_units_in_view_are_read(rigs):
    data = small_site()
    data["unit"][0]["loop"][0] |= {"pv_unit": "<m³/h>", "op_unit": "%"}
    data["unit"] = [copy.deepcopy(data["unit"][0]) | {"name": f"u{k:02}"} for k in range(60)]
    rig, read = rigs(data), set()
    client = Web(rig).by_token("viewer")
    swing(rig.gateway.monitor.loops[57], 1.0)
    answer = (await client.get("/api/v1/health?limit=2")).json()
    assert answer["total"] == 60 and [each["unit"] for each in answer["loops"]] == ["u57", "u00"]
    first, second = [(await client.get(f"/health?page={k}")).text for k in (1, 99)]
    assert "u57" in first and "u57" not in second and "Page 2 of 2" in second
    assert all(text in first for text in ("&lt;m³/h&gt;", "% per h", "20 s", answer["loops"][0]["health"]["advice"]))
    assert (await client.get("/api/v1/health?unit=nowhere")).status_code == 404
    rig.port.on_read = lambda readings: read.update(signal.split(".")[0] for signal in readings)
    assert "1 loop needs a look" in (await client.get("/?page=2")).text
    assert "u33" in (await client.get("/?search=U33")).text
    assert read == {"u33", *(f"u{k}" for k in range(10, 20))}


async def test_metrics_are_in_seconds_whatever_the_sites_time_unit(rigs):
    data = small_site() | {"time_unit": "min"}
    data["unit"][0]["hold"] = 1.0
    rig = rigs(data)
    swing(rig.gateway.monitor.loops[0], 1.0)
    rig.gateway.monitor.settings["rig"] = (unit_io := rig.gateway.units["rig"]).settings(await unit_io.snapshot())
    found = await scrape(Web(rig).client(), unit="rig", loop="flow")
    assert found["loop_oscillation_period_seconds"] == pytest.approx(20, rel=0.05)
    assert found["loop_valve_travel_per_second"] == pytest.approx(4 / 20, rel=0.01)
    assert found["loop_ki_per_second"] == pytest.approx(0.12 / 60) and found["loop_setpoint"] == 50


async def test_a_change_is_compared_with_the_time_before_it_until_it_is_rolled_back(rigs, monkeypatch):
    async def comparison():
        return (await client.get("/api/v1/health")).json()["loops"][0]["comparison"]

    rig = rigs()
    swing(rig.gateway.monitor.loops[0], 0.2)
    await rig.run(method=scripted(monkeypatch, propose))
    assert (await rig.accept())["state"] == "applied" and rig.gateway.units["rig"].health == [None]
    await rig.crash()
    rig.start()
    client = Web(rig).by_token("viewer")
    swing(rig.gateway.monitor.loops[0], 0.1, samples=20)
    assert (await comparison())["error_ratio"] is None
    swing(rig.gateway.monitor.loops[0], 0.1)
    assert (await comparison())["before"]["samples"] == 400
    assert (await scrape(client, unit="rig", loop="flow"))["loop_error_ratio"] == pytest.approx(0.5)
    assert "The error is now 50 % of what it was" in (await client.get("/health")).text
    await rig.gateway.roll_back(rig.session, "olga")
    await rig.end()
    assert await comparison() is None and rig.gateway.units["rig"].health == [None]


async def test_metrics_follow_a_session_and_its_trace_is_pruned_only_once_it_has_settled(rigs, monkeypatch):
    rig = rigs()
    client, store = Web(rig).by_token("viewer"), rig.store
    await rig.plan(budget=3)
    assert (await scrape(client, unit="rig"))["waiting_since_timestamp_seconds"] <= now().timestamp()
    rig.gateway.reject(1, "erin")
    await rig.begin(budget=3)
    await asyncio.sleep(0)
    with monkeypatch.context() as patch:
        patch.setattr("gateway.web.metrics.collector.BREATH", 0)
        live = await scrape(client, unit="rig", loop="flow")
    # The monitor is not running, so these can only be the session's own samples.
    assert live["loop_kp"] >= 0.25 and live["loop_process_value"] == pytest.approx(50, abs=10)
    shown = await rig.end()
    found, costs = await scrape(client, unit="rig"), [trial["cost"] for trial in shown["trials"]]
    assert (found["session_id"], found["session_experiments"]) == (2, shown["experiments"])
    assert (found["session_latest_cost_ratio"], found["session_best_cost_ratio"]) == pytest.approx(
        (costs[-1], min(costs))
    )
    assert found["session_plant_time_used_seconds"] == pytest.approx(shown["plant_time"])

    tomorrow = stamp(now() + timedelta(days=1))
    assert shown["state"] == "proposed" and not store.retention.prune_batch(SETTLED, tomorrow)
    assert not {State.PLANNED, State.RUNNING, State.RESTORING, State.APPLYING, State.ROLLING_BACK} & set(SETTLED)
    rig.gateway.reject(2, "erin")
    assert "waiting_since_timestamp_seconds" not in await scrape(client, unit="rig")
    assert not store.retention.prune_batch(SETTLED, stamp(now() - timedelta(days=1)))
    entries, length = store.audit.verify().entries, len(store.traces.load(2, 0.1, 1))
    monkeypatch.setattr(retention, "BATCH", 1)
    async with in_background(prune_traces(store, keep_seconds=0)):
        await asyncio.sleep(0)
    assert 0 < len(store.traces.load(2, 0.1, 1)) < length
    for path in ("/sessions/2", "/sessions/2/report"):
        assert "The trace was pruned" in (await client.get(path)).text
    assert (await client.get("/sessions/2/trend")).is_success
    while store.retention.prune_batch(SETTLED, tomorrow):
        pass
    assert len(store.traces.load(2, 0.1, 1)) == 0 and store.audit.verify().entries == entries
