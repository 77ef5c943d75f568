"""What must hold before a proposal is written, or taken back."""

from datetime import datetime

from gateway.engine.errors import RefusedError
from gateway.engine.ledger import Change
from gateway.engine.plausibility import beyond_limits
from gateway.engine.preflight import differences
from gateway.engine.wiring import Values, Wiring
from gateway.store.database import now
from gateway.store.sessions import SessionRecord


def cleared_changes(wiring: Wiring, record: SessionRecord, values: Values, *, forwards: bool) -> list[Change]:
    """The writes to make. A rollback may be needed because of an upset, so neither that nor age holds it up."""
    changes, start = [Change(**each) for each in record.result["changes"]], record.plan["start"]
    # The certificates speak of the whole unit, so its other settings and modes must not have moved either.
    wanted = {signal: start[signal] for signal in (*wiring.slots.values(), *wiring.mode) if signal in start}
    if not forwards:
        wanted |= {change.signal: change.new for change in changes}
        changes = [Change(change.signal, change.new, change.old) for change in reversed(changes)]
    if changed := differences(wiring, wanted, values):
        raise RefusedError(f"the running settings have changed since session {record.id}: {'; '.join(changed)}")
    if values.get(wiring.interlock):
        raise RefusedError("the interlock is set")
    if forwards:
        if upset := beyond_limits(wiring, values):
            raise RefusedError(f"the unit is upset: {'; '.join(upset)}; accept when it is back within its limits")
        _require_recent(wiring, record)
    return changes


def _require_recent(wiring: Wiring, record: SessionRecord) -> None:
    proposed_at = datetime.fromisoformat(record.result.get("proposed_at", record.changed_at))
    age, most = (now() - proposed_at).total_seconds(), wiring.site.server.proposal_ttl
    if age > most:
        raise RefusedError(
            f"the proposal is {age / 3600:.3g} h old, and server.proposal_ttl allows {most / 3600:.3g} h; "
            "the plant may have changed, so plan a new session"
        )
