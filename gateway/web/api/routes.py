"""The JSON API. Every route is async, since the store belongs to the event loop's thread."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field

from gateway.engine.documents import Proposal, Session
from gateway.engine.planning.drafting import Options
from gateway.errors import NotFoundError
from gateway.tables import Flag, Table
from gateway.web.api.answers import AuditEntry, Problem, UnitStatus
from gateway.web.auth.access import Engineer, Operator, TheGateway, Viewer

router = APIRouter(prefix="/api/v1", responses={"4XX": {"model": Problem}, 503: {"model": Problem}})
Limit = Annotated[int, Query(ge=1, le=1000)]
Number = Annotated[int | None, Query(ge=0, lt=2**62)]


class PlanRequest(Options):
    unit: str


class Approval(Table):
    hash: str
    """The `plan_hash` or `proposal_hash` of what the operator has read."""
    automatic: Flag = False
    """Given by a program. Only a bundled simulator accepts that."""


class Rejection(Table):
    comment: Annotated[str, Field(max_length=2000)] = ""


@router.get("/units", response_model=list[UnitStatus])
async def list_units(gateway: TheGateway, _: Viewer) -> list[dict[str, Any]]:
    """Each unit with its loops, its link and the session that holds it."""
    return [
        {
            "name": name,
            "loops": [loop.name for loop in unit_io.unit.loops],
            "link_problem": unit_io.channel.problem,
            "session": gateway.jobs[name].journal.id if name in gateway.jobs else None,
        }
        for name, unit_io in gateway.units.items()
    ]


@router.get("/sessions", response_model_exclude_unset=True)
async def list_sessions(
    gateway: TheGateway, _: Viewer, unit: str | None = None, before: Number = None, limit: Limit = 50
) -> list[Session]:
    """Newest first. `before` is a session id."""
    return gateway.describe_all(gateway.store.sessions.find(unit=unit, before=before, limit=limit))


@router.post("/sessions", status_code=201, response_model_exclude_unset=True)
async def plan(gateway: TheGateway, user: Engineer, request: PlanRequest) -> Session:
    """Drafts a plan. Nothing is written until an operator approves it."""
    return gateway.describe(await gateway.plan(request.unit, user.name, request))


@router.get("/sessions/{session}", response_model_exclude_unset=True)
async def show(gateway: TheGateway, _: Viewer, session: int) -> Session:
    return gateway.describe(session)


@router.get("/sessions/{session}/proposal", response_model_exclude_unset=True)
async def proposal(gateway: TheGateway, _: Viewer, session: int) -> Proposal:
    """The settings, and the writes that accepting makes. It stays on record after a rejection or a rollback."""
    if found := gateway.record(session).proposal:
        return found
    raise NotFoundError(f"session {session} has no proposal")


@router.get("/sessions/{session}/certificates")
async def certificates(gateway: TheGateway, _: Viewer, session: int) -> list[dict[str, Any]]:
    """The proposal's certificates, each with the model, the box and the scalings that prove it."""
    return gateway.store.sessions.document(gateway.record(session).id, "certificates") or []


@router.post("/sessions/{session}/approve", response_model_exclude_unset=True)
async def approve(gateway: TheGateway, user: Operator, session: int, approval: Approval) -> Session:
    """Starts the session."""
    await gateway.approve(session, user.name, approval.hash, automatic=approval.automatic)
    return gateway.describe(session)


@router.post("/sessions/{session}/stop", response_model_exclude_unset=True)
async def stop(gateway: TheGateway, user: Engineer, session: int) -> Session:
    """Ends the session and restores the unit."""
    gateway.stop(session, user.name)
    return gateway.describe(session)


@router.post("/sessions/{session}/accept", response_model_exclude_unset=True)
async def accept(gateway: TheGateway, user: Operator, session: int, approval: Approval) -> Session:
    """Starts to write the proposal. The state becomes `applied`, or `proposed` again with a reason."""
    await gateway.accept(session, user.name, approval.hash, automatic=approval.automatic)
    return gateway.describe(session)


@router.post("/sessions/{session}/reject", response_model_exclude_unset=True)
async def reject(gateway: TheGateway, user: Engineer, session: int, rejection: Rejection | None = None) -> Session:
    """Turns down a plan or a proposal."""
    gateway.reject(session, user.name, rejection.comment if rejection else "")
    return gateway.describe(session)


@router.post("/sessions/{session}/rollback", response_model_exclude_unset=True)
async def roll_back(gateway: TheGateway, user: Operator, session: int) -> Session:
    """Starts to put back what an accepted proposal replaced."""
    await gateway.roll_back(session, user.name)
    return gateway.describe(session)


@router.post("/sessions/{session}/acknowledge", response_model_exclude_unset=True)
async def acknowledge(gateway: TheGateway, user: Operator, session: int, remark: Rejection | None = None) -> Session:
    """Ends the alarm of a unit that was not restored. The gateway writes nothing: the operator has checked the unit."""
    gateway.acknowledge(session, user.name, remark.comment if remark else "")
    return gateway.describe(session)


@router.get("/audit", response_model=list[AuditEntry])
async def audit(
    gateway: TheGateway, _: Viewer, session: Number = None, before: Number = None, limit: Limit = 200
) -> list[dict[str, Any]]:
    """Newest first. `before` is a sequence number."""
    return list(gateway.store.audit.entries(session=session, before=before, limit=limit))
