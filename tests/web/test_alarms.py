"""What users see of a unit that was not restored, and of a store that cannot be written."""

import pytest

from gateway.cli.common import out
from gateway.cli.display import show_result
from gateway.engine import service
from gateway.engine.documents import Unrestored
from gateway.engine.running.jobs import Job
from gateway.engine.writing.alarms import Alarms
from gateway.engine.writing.journal import Journal
from gateway.errors import RefusedError
from tests.support.rig import scripted
from tests.support.scripts import trial
from tests.support.web import Web


async def test_an_unclear_value_is_shown_everywhere_until_an_operator_acknowledges(rigs, monkeypatch):
    rig = rigs()
    await rig.crash_after(1, method=scripted(monkeypatch, trial))
    signal, written = rig.port.writes[0]
    rig.plant.write(signal, 0.3)
    rig.start()
    await rig.end()
    with out.capture() as terminal:
        show_result(rig.gateway.describe(1), out)
    web, path = Web(rig), "/api/v1/sessions/1/acknowledge"
    operator = web.by_token("operator")
    pages = [(await operator.get(page)).text for page in ("/", "/sessions/1", "/sessions/1/report")]
    values = f"was {rig.original[signal]:.6g}, the gateway wrote {written:.6g}, it was left at 0.3"
    for text in (*pages, " ".join(terminal.get().split())):
        assert values in text and "had changed has been put back" not in text
    assert 'data-post="/sessions/1/acknowledge"' in pages[0]
    assert 'tunegate_restore_failing{site="small",unit="rig"} 1.0' in (await operator.get("/metrics")).text
    assert await rig.plan() == 2
    assert (await web.by_token("engineer").post(path)).status_code == 403
    assert (await operator.get("/readyz")).json()["problems"] == ["unit rig is not restored"]
    after = (await operator.post(path, json={"comment": "checked"})).json()
    assert after["unresolved"] == [] and [each["signal"] for each in after["acknowledged"]] == [signal]
    assert [(each["actor"], each["data"]["comment"]) for each in rig.events("acknowledged")] == [
        ("operator", "checked")
    ]
    assert (await operator.get("/readyz")).status_code == 200 and (await operator.post(path)).status_code == 409


async def test_a_job_that_dies_is_an_alarm_and_its_report_lists_the_values(rigs, monkeypatch):
    async def die(_):
        raise RuntimeError("a bug")

    rig = rigs()
    await rig.crash_after(1, method=scripted(monkeypatch, trial))
    written = rig.port.writes[0][1]
    monkeypatch.setattr(Job, "run", die)
    rig.start()
    await rig.end()
    viewer = Web(rig).by_token("viewer")
    assert "unit rig is not restored" in (await viewer.get("/readyz")).json()["problems"]
    assert f"the gateway wrote {written:.6g}" in (await viewer.get("/sessions/1/report")).text


async def test_an_earlier_acknowledgement_is_kept(rigs):
    rig = rigs()
    session, alarms = await rig.plan(), Alarms(rig.store)
    for value in (1.0, 2.0):
        journal = Journal(rig.store, rig.gateway.record(session))
        journal.result.unresolved = [Unrestored(signal="s", tag="t", was=0, written=3, now=value, why="?")]
        alarms.note(journal)
        alarms.acknowledge(journal, "olga", "")
    assert [each["now"] for each in rig.gateway.describe(session).to_json()["acknowledged"]] == [1.0, 2.0]


async def test_a_session_that_cannot_be_ended_on_disk_is_held_instead(rigs):
    rig = rigs()
    session, alarms = await rig.plan(), Alarms(rig.store)
    rig.store.sessions.move(session, "planned", "running")
    rig.store.database.execute("PRAGMA query_only = ON")
    alarms.strand(Journal(rig.store, rig.gateway.record(session)), "the unit is gone")
    assert [each.session for each in alarms.standing()] == [session]


async def test_metrics_answer_when_a_plans_expiry_cannot_be_stored(rigs, monkeypatch):
    rig = rigs()
    await rig.plan()
    client = Web(rig).client()
    monkeypatch.setattr(service, "stamp", lambda: "9999")
    rig.store.database.execute("PRAGMA query_only = ON")
    assert 'state="expired",unit="rig"} 1.0' in (await client.get("/metrics")).text
    assert 'tunegate_audit_failing{site="small"} 1.0' in (await client.get("/metrics")).text


async def test_an_overdue_plan_reads_as_expired_on_a_full_disk_and_is_stored_so_later(rigs, monkeypatch):
    rig = rigs()
    session = await rig.plan()
    monkeypatch.setattr(service, "stamp", lambda: "9999")
    rig.store.database.execute("PRAGMA query_only = ON")
    assert rig.gateway.describe(session).to_json()["state"] == "expired"
    with pytest.raises(RefusedError, match="is expired"):
        await rig.gateway.approve(session, "olga", rig.gateway.record(session).plan_hash)
    rig.store.database.execute("PRAGMA query_only = OFF")
    assert rig.gateway.record(session).state == rig.store.sessions.get(session).state == "expired"
