"""What must hold before a proposal is written, or taken back."""

from datetime import datetime

from gateway.engine.documents import Proposal, StoredSession
from gateway.engine.planning.plausibility import beyond_limits, differences
from gateway.engine.writing.ledger import Change
from gateway.errors import RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.store.database import now


def checked_changes(unit_io: UnitIO, record: StoredSession, values: Values, *, forwards: bool) -> list[Change]:
    """The writes to make. A rollback may be needed because of an upset, so neither that nor age holds it up."""
    proposal, start = record.proposal, record.plan.start
    assert proposal
    changes = [Change(each.signal, each.old, each.new) for each in proposal.changes]
    # The certificates speak of the whole unit, so its other settings and modes must not have moved either.
    wanted = {signal: start[signal] for signal in (*unit_io.slots.values(), *unit_io.mode) if signal in start}
    if not forwards:
        wanted |= {change.signal: change.new for change in changes}
        changes = [Change(change.signal, change.new, change.old) for change in reversed(changes)]
    if changed := differences(unit_io, wanted, values):
        raise RefusedError(f"the running settings have changed since session {record.id}: {'; '.join(changed)}")
    if values.get(unit_io.interlock):
        raise RefusedError("the interlock is set")
    if forwards:
        if upset := beyond_limits(unit_io, values):
            raise RefusedError(f"the unit is upset: {'; '.join(upset)}; accept when it is back within its limits")
        _require_recent(unit_io, proposal)
    return changes


def _require_recent(unit_io: UnitIO, proposal: Proposal) -> None:
    proposed_at = datetime.fromisoformat(proposal.proposed_at)
    age, most = (now() - proposed_at).total_seconds(), unit_io.site.server.proposal_ttl
    if age > most:
        raise RefusedError(
            f"the proposal is {age / 3600:.3g} h old, and server.proposal_ttl allows {most / 3600:.3g} h; "
            "the plant may have changed, so plan a new session"
        )
