"""A session's stored model: whether it may be used, and how the plan of a test is bound to it."""

from dataclasses import replace
from typing import Any

from gateway.engine.documents import Plan, StoredSession
from gateway.engine.meaning import changed_meaning, data_digest
from gateway.errors import RefusedError
from gateway.links.unit_io import UnitIO
from gateway.methods.task import TuningTask
from gateway.methods.what_if.procedure import Candidate
from gateway.methods.what_if.stored import KEYS, estimate_in
from gateway.store.database import digest
from gateway.store.store import Store


def stored_model(store: Store, session: int) -> tuple[dict[str, Any], str]:
    """The model's part of the evidence, and its hash."""
    evidence = store.sessions.document(session, "evidence") or {}
    if not all(key in evidence for key in KEYS):
        raise RefusedError(
            f"session {session} has no stored model with its uncertainty; a finished guided session leaves one"
        )
    model = {key: evidence[key] for key in KEYS}
    return model, digest(model)


def require_same_unit(unit_io: UnitIO, record: StoredSession) -> None:
    plan, unit = record.plan, unit_io.unit
    if plan.opening or unit.cascades:
        raise RefusedError(f"{unit.name} is a cascade, whose loops have no joint model; what-if does not cover it")
    alike = [loop.name for loop in plan.loops] == [loop.name for loop in unit.loops]
    alike = alike and plan.time_unit == unit_io.site.time_unit
    change = changed_meaning(unit_io, plan) if alike else "its loops or the time unit differ"
    if not change and plan.data_digest not in (None, data_digest(unit_io)):
        change = "a PV's tag or the sample time differs"
    if change:
        raise RefusedError(f"the model of session {record.id} is not of {unit.name} as it is now: {change}")


def with_candidate(task: TuningTask, plan: Plan, store: Store) -> TuningTask:
    """Gives a test the model and the settings that were approved."""
    if not plan.tested:
        return task
    model, found = stored_model(store, plan.tested.session)
    if found != plan.tested.model_hash:
        raise RefusedError(f"the model of session {plan.tested.session} has changed since this test was planned")
    return replace(task, options=Candidate(estimate_in(model), plan.tested.settings.settings()))
