"""Which unfinished sessions a plan builds on, and what of their data can be trusted."""

from dataclasses import replace

import numpy as np

from gateway.engine.documents import Plan, StoredSession
from gateway.engine.meaning import data_digest
from gateway.engine.states import State
from gateway.links.unit_io import UnitIO
from gateway.methods.earlier import OUT_OF_TIME, EarlierSession, check_time, in_words
from gateway.store.store import Store
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.trace import Trace

MOST_SESSIONS = 6
SEARCHED = 50
"""Of the unit's latest sessions."""
UNTROUBLED = (None, "stop", "deadline", "restart", "plan")
"""Endings that say nothing against the last samples."""
TROUBLED_HOLDS = 0.5
"""Dropped before any other ending, such as a takeover or a trip, since an upset may have led up to it."""


def building_on_earlier(plan: Plan, store: Store, unit_io: UnitIO, *, fresh: bool) -> Plan:
    if not _keeps_data(plan):
        return plan
    plan = plan.model_copy(update={"data_digest": data_digest(unit_io)})
    records = map(StoredSession.of, store.sessions.find(unit=plan.unit, limit=SEARCHED))
    last = next((each for each in records if each.result.started_at and _keeps_data(each.plan)), None)
    if last is None or last.plan.data_digest is None or not _unfinished(store, last):
        return plan
    chain = [*(() if last.result.set_aside else last.plan.builds_on), last.id][-MOST_SESSIONS:]
    usable: list[int] = []
    if fresh:
        words = f"It starts afresh, as asked, without the data of {in_words(chain)}."
    elif last.plan.data_digest != plan.data_digest:
        words = f"The data of {in_words(chain)} is not used: the controller, tags, loops or sample time differ."
    elif usable := [each.id for each in earlier_sessions(store, chain, unit_io.unit.hold)]:
        words = (
            f"It builds on the data of {in_words(usable)}. The test on the running settings is cut short if the "
            "plant still agrees with that data; if not, the data is set aside."
        )
    elif store.retention.pruned_at(last.id):
        words = f"The data of {in_words(chain)} is not used: it has been pruned."
    else:
        return plan
    return plan.model_copy(update={"builds_on": usable, "warnings": [*plan.warnings, words]})


def earlier_sessions(store: Store, sessions: list[int], hold: float) -> tuple[EarlierSession, ...]:
    """Without those that are pruned, or hold too little."""
    rows = (store.sessions.get(each) for each in sessions if not store.retention.pruned_at(each))
    found = (_data_of(store, StoredSession.of(row), hold) for row in rows if row)
    return tuple(each for each in found if each.trials and each.tested >= check_time(hold, each.trace.step))


def _keeps_data(plan: Plan) -> bool:
    """A cascade's stages see different plants, one of which depends on the other's outcome."""
    return plan.method == "guided" and not plan.opening


def _unfinished(store: Store, record: StoredSession) -> bool:
    return record.state == State.ABORTED or OUT_OF_TIME in (store.sessions.document(record.id, "evidence") or ())


def _data_of(store: Store, record: StoredSession, hold: float) -> EarlierSession:
    sample = record.plan.sample
    trace = store.traces.load(record.id, sample, len(record.plan.loops))
    if record.state == State.ABORTED and record.result.cause not in UNTROUBLED:
        trace = trace[: max(_alive_until(trace) - round(TROUBLED_HOLDS * hold / sample), 0)]
    trials: list[TrialRun] = []
    ended = 0
    for trial in record.result.trials:
        if not trial.samples:
            continue
        run = TrialRun(trial.settings.settings(), None, trial.purpose, trial.samples, trial.tripped)
        if 0 < trial.samples[1] <= len(trace):
            trials.append(run)
        elif run.tripped or not trials or (len(trace) - ended) * sample >= check_time(hold, sample):
            trials.append(replace(run, samples=(0, 0)))
        ended = max(ended, trial.samples[1])
    return EarlierSession(record.id, trace, tuple(trials))


def _alive_until(trace: Trace) -> int:
    """A frozen PV is noticed only some time after it froze."""
    return min(int(np.flatnonzero(np.diff(pv)).max(initial=0)) for pv in trace.pv.T)
