"""What an engineer needs in order to judge a session: the console and the report show the same."""

from dataclasses import dataclass
from typing import Any

from gateway.engine.documents import PlannedWrite, Session, StoredSession
from gateway.methods.what_if.stored import KEYS, estimate_in
from gateway.store.store import Store
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Model
from gateway.tuning.trace import Trace
from gateway.web.review import figures, glance
from gateway.web.review.model import in_words
from gateway.web.wording.measured import Confirmed, confirmations

DECISIONS = ("planned", "approved", "stop_requested", "rejected", "accepted", "rollback_approved")


@dataclass(frozen=True)
class Review:
    evidence: dict[str, Any]
    settings: list[tuple[PlannedWrite, float]]
    """Each tuning tag and changed mode, with its new value in the controller's own form."""
    glance: glance.Glance | None
    model: list[list[tuple[str, str]]]
    decisions: list[dict[str, Any]]
    figures: figures.Figures
    pruned_at: str | None
    allows_what_if: bool


def with_its_proposal(store: Store, session: Session) -> Session:
    """A review is of what was proposed, though after a rejection or a rollback `proposal` is the baseline again."""
    row = store.sessions.get(session.id)
    proposal = StoredSession.of(row).proposal if row and session.changes else None
    return session.model_copy(update={"proposal": proposal.settings}) if proposal else session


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
    if "steps" in evidence:
        drawn |= figures.single_steps(session, evidence["steps"])
    words, with_doubts = [], all(key in evidence for key in KEYS)
    if "model" in evidence:
        estimate = estimate_in(evidence) if with_doubts else Estimate(Model.from_json(evidence["model"]))
        words = in_words(session, estimate.model)
        drawn |= figures.model_steps(session, estimate)
    entries = [entry for event in DECISIONS for entry in store.audit.entries(session=session.id, event=event)]
    entries.sort(key=lambda entry: entry["seq"])
    return Review(
        evidence, _settings(session), glance.of_proposal(session, drawn), words, entries, drawn, pruned_at, with_doubts
    )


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
