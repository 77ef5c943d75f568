"""What an engineer needs in order to judge a session: the console and the report show the same."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.engine.documents import PlannedLoop, PlannedWrite, Session
from gateway.store.store import Store
from gateway.tuning.model import Element, Model
from gateway.tuning.trace import Trace
from gateway.web.review import figures
from gateway.web.wording.measured import Confirmed, confirmations
from gateway.web.wording.terms import amount, span

DECISIONS = ("planned", "approved", "stop_requested", "rejected", "accepted", "rollback_approved")


@dataclass(frozen=True)
class Review:
    evidence: dict[str, Any]
    settings: list[tuple[PlannedWrite, float]]
    """Each tuning tag and changed mode, with its new value in the controller's own form."""
    model: list[list[str]]
    decisions: list[dict[str, Any]]
    figures: figures.Figures
    pruned_at: str | None


def trace_of(store: Store, session: Session, start: int = 0, stop: int | None = None) -> Trace:
    plan = session.plan
    if store.retention.pruned_at(session.id):
        start = stop = 0
    return store.traces.load(session.id, plan.sample, len(plan.loops), start, stop)


def of_session(store: Store, session: Session) -> Review:
    evidence = store.sessions.document(session.id, "evidence") or {}
    drawn: figures.Figures = {}
    pruned_at = store.retention.pruned_at(session.id)
    if not session.progress and not pruned_at:
        for found in confirmations(session):
            drawn |= _responses(store, session, found, evidence)
    if "mu_curves" in evidence:
        drawn |= figures.margins(session, evidence)
    rows = Model.from_json(evidence["model"]).elements if "model" in evidence else ()
    loops, time_unit = session.plan.loops, session.time_unit
    absent = "not modelled" if session.plan.opening else "no effect"
    model = [
        [_in_words(e, pv, op, time_unit) if e else absent for e, op in zip(row, loops, strict=False)]
        for row, pv in zip(rows, loops, strict=False)
    ]
    entries = [entry for event in DECISIONS for entry in store.audit.entries(session=session.id, event=event)]
    entries.sort(key=lambda entry: entry["seq"])
    return Review(evidence, _settings(session), model, entries, drawn, pruned_at)


def _responses(store: Store, session: Session, found: Confirmed, evidence: dict[str, Any]) -> figures.Figures:
    after = trace_of(store, session, *(found.trial.samples or (0, 0)))
    if found.baseline is None:
        return figures.against_replay(session, after, found.loops, evidence.get("replayed"))
    before = trace_of(store, session, *(found.baseline.samples or (0, 0)))
    return figures.responses(session, before, after, evidence.get("predicted"))


def _settings(session: Session) -> list[tuple[PlannedWrite, float]]:
    final = {change.signal: change.new for change in session.changes}
    writes = sorted(session.plan.writes, key=lambda each: each.loop)
    return [(each, final[each.signal]) for each in writes if each.signal in final]


def _in_words(element: Element, pv: PlannedLoop, op: PlannedLoop, time_unit: str) -> str:
    unit = f"{pv.pv_unit or 'PV'} per {op.op_unit or 'output'}" if pv.pv_unit or op.op_unit else ""
    poles = np.roots(element.den)
    stable, unstable = np.abs(poles[poles.real < 0]), poles.real[poles.real > 0]
    parts = [f"{'slope' if element.integrating else 'gain'} {amount(element.gain, unit, digits=3)}"]
    parts[0] += f" per {time_unit}" if element.integrating and time_unit != "dimensionless" else ""
    parts += (
        [f"unstable: a deviation doubles in {span(np.log(2) / unstable.max(), time_unit)}"] if len(unstable) else []
    )
    parts += [f"slowest lag {span(1 / stable.min(), time_unit)}"] if len(stable) else []
    return ", ".join([*parts, f"delay {span(element.delay, time_unit)}"])
