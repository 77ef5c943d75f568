"""The console's routes."""

import asyncio
import secrets
from collections.abc import Container
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse, HTMLResponse
from pydantic import BaseModel, BeforeValidator, Field

from gateway.engine.planning.drafting import Options, describe_signal, draft_plan
from gateway.engine.planning.inspection import inspect
from gateway.engine.running.jobs import ExperimentJob
from gateway.engine.states import State
from gateway.errors import InputError, NotFoundError, RefusedError
from gateway.links.unit_io import UnitIO
from gateway.methods.registry import METHODS
from gateway.site.loops import LoopGoal
from gateway.store.database import canonical, stamp
from gateway.store.store import Store
from gateway.tuning.aim import MOST_LOSS, STYLES, GoalName
from gateway.web.auth.access import Engineer, TheGateway, Viewer
from gateway.web.console.exports import audit_csv, sessions_csv
from gateway.web.console.loop import loop_path
from gateway.web.console.paging import PageNumber, Search, matches, page_of
from gateway.web.console.templating import page
from gateway.web.review import figures
from gateway.web.review import session as review
from gateway.web.review.report import render_report
from gateway.web.templating import STATIC_FILES

router = APIRouter(include_in_schema=False, default_response_class=HTMLResponse)
PAGE_ROWS = 100
PAGE_UNITS = 10
"""Only the units on the page are read."""
LOOK_TIMEOUT = 3.0
"""Seconds that the overview waits for a unit."""
Blank = BeforeValidator(lambda value: value or None)
"""An empty form field means no filter."""
Count = Annotated[Annotated[int, Field(ge=0, lt=2**62)] | None, Blank]


class Filters(BaseModel):
    unit: Annotated[str | None, Blank] = None
    state: Annotated[State | None, Blank] = None
    actor: Annotated[str | None, Blank] = None
    event: Annotated[str | None, Blank] = None
    session: Count = None
    before: Count = None
    since: Annotated[Annotated[date, Field(lt=date.max)] | None, Blank] = None
    until: Annotated[Annotated[date, Field(lt=date.max)] | None, Blank] = None

    def _period(self) -> dict[str, Any]:
        """Whole UTC days, both included."""
        days = {"since": self.since, "until": self.until and self.until + timedelta(days=1)}
        return {key: day and stamp(datetime.combine(day, time(), UTC)) for key, day in days.items()}

    def of_sessions(self) -> dict[str, Any]:
        return {"unit": self.unit, "states": [self.state] if self.state else [], "before": self.before} | self._period()

    def of_audit(self) -> dict[str, Any]:
        return self.model_dump(exclude={"state"}) | self._period()

    def given(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True, exclude={"before"})


async def _filters(filters: Annotated[Filters, Query()]) -> Filters:
    return filters


Filtered = Annotated[Filters, Depends(_filters)]


@router.get("/static/{name}")
async def static(name: str) -> FileResponse:
    if name not in STATIC_FILES:
        raise HTTPException(404, "there is no such file")
    return FileResponse(STATIC_FILES[name], headers={"Cache-Control": "max-age=300"})


async def _look(unit_io: UnitIO) -> dict[str, Any]:
    try:
        # Shielded, since giving up on a page must not disturb the connection that sessions share.
        seen = await asyncio.wait_for(asyncio.shield(inspect(unit_io)), LOOK_TIMEOUT)
    except TimeoutError:
        seen = {"name": unit_io.unit.name, "tags": [], "loops": [], "problems": ["The controller does not answer."]}
    values = {tag["signal"]: tag["value"] for tag in seen["tags"]}
    settings = [(describe_signal(unit_io, name), values.get(name)) for name in unit_io.slots.values()]
    return seen | {"unit_io": unit_io, "described": unit_io.unit.loops, "running": settings}


def _loop_links(gateway: TheGateway, units: Container[str]) -> dict[tuple[str, str], str]:
    """Only a loop that the monitor watches has a page."""
    return {(each.unit, each.loop.name): loop_path(each) for each in gateway.monitor.loops if each.unit in units}


@router.get("/")
async def overview(
    request: Request, gateway: TheGateway, _: Viewer, search: Search = "", number: PageNumber = 1
) -> HTMLResponse:
    undecided = gateway.store.sessions.find(states=[State.PLANNED, State.PROPOSED], limit=PAGE_ROWS)
    waiting = [each for each in gateway.describe_all(undecided) if each.state != State.EXPIRED]
    found = [
        unit_io
        for name, unit_io in gateway.units.items()
        if matches(search, name, *(loop.name for loop in unit_io.unit.loops))
    ]
    paged = page_of(found, number, PAGE_UNITS)
    return page(
        request,
        "overview.html",
        waiting=waiting,
        units=await asyncio.gather(*map(_look, paged.items)),
        loop_links=_loop_links(gateway, {each.unit.name for each in paged.items}),
        paged=paged,
        search=search,
        searchable=bool(search) or paged.pages > 1,
        down=[name for name, channel in gateway.channels.items() if channel.problem],
        troubled=sum(bool(each.health and each.health.severity) for each in gateway.monitor.loops),
    )


@router.get("/plan")
async def planning(
    request: Request,
    gateway: TheGateway,
    user: Engineer,
    unit: str | None = None,
    method: str | None = None,
    budget: Annotated[int | None, Query(ge=1, le=500)] = None,
    max_time: str | None = None,
    goal: Annotated[list[GoalName] | None, Query()] = None,
) -> HTMLResponse:
    """`goal` is repeated for each loop, in file order."""
    unit_io = gateway.units.get(unit or next(iter(gateway.units)))
    if unit_io is None:
        raise NotFoundError(f"there is no unit {unit!r}")
    loops, draft, problem = unit_io.unit.loops, None, None
    goals = {loop.name: LoopGoal(goal=each) for loop, each in zip(loops, goal or (), strict=False)}
    options = Options(method=method, budget=budget, max_time=max_time or None, goals=goals)
    try:
        draft = draft_plan(unit_io, await unit_io.snapshot(), options, user.name)
    except (RefusedError, InputError) as error:
        problem = str(error)
    return page(
        request,
        "plan.html",
        unit=unit_io.unit,
        methods=METHODS,
        styles=STYLES,
        usual_loss=MOST_LOSS,
        draft=draft,
        problem=problem,
    )


@router.get("/sessions")
async def history(request: Request, gateway: TheGateway, _: Viewer, filters: Filtered) -> HTMLResponse:
    found = gateway.describe_all(gateway.store.sessions.find(**filters.of_sessions(), limit=PAGE_ROWS))
    return page(
        request, "history.html", sessions=found, filters=filters, states=list(State), full=len(found) == PAGE_ROWS
    )


@router.get("/sessions.csv")
async def history_export(gateway: TheGateway, _: Viewer, filters: Filtered) -> Response:
    return await gateway.store.read_aside(lambda store: sessions_csv(store.sessions.find(**filters.of_sessions())))


@router.get("/sessions/{session}")
async def session_page(request: Request, gateway: TheGateway, user: Viewer, session: int) -> HTMLResponse:
    shown, record = review.with_its_proposal(gateway.store, gateway.describe(session)), gateway.record(session)
    found = await gateway.store.read_aside(lambda store: review.of_session(store, shown))
    return page(
        request,
        "session.html",
        session=shown,
        review=found,
        may_approve=gateway.may_approve(record, user.name),
        loop_links=_loop_links(gateway, {shown.unit}),
    )


@router.get("/sessions/{session}/live")
async def live(request: Request, gateway: TheGateway, _: Viewer, session: int) -> HTMLResponse:
    """The parts of the session's page that change while it runs."""
    return page(request, "live.html", session=gateway.describe(session))


@router.get("/sessions/{session}/trend")
async def trend(gateway: TheGateway, _: Viewer, session: int) -> Response:
    shown = gateway.describe(session)
    job = gateway.jobs.get(shown.unit)
    growing = job.sampler.trace if isinstance(job, ExperimentJob) and job.journal.id == session else None

    def draw(store: Store) -> str:
        trace = growing if growing is not None else review.trace_of(store, shown)
        return canonical(figures.trends(shown, trace) | figures.costs(shown))

    return Response(await gateway.store.read_aside(draw), media_type="application/json")


@router.get("/sessions/{session}/report")
async def report(gateway: TheGateway, _: Viewer, session: int) -> HTMLResponse:
    shown, nonce = gateway.describe(session), secrets.token_urlsafe()
    html = await gateway.store.read_aside(lambda store: render_report(store, shown, nonce))
    policy = f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'unsafe-inline'; img-src data: blob:"
    return HTMLResponse(html, headers={"Content-Security-Policy": f"{policy}; frame-ancestors 'none'"})


@router.get("/audit")
async def audit(request: Request, gateway: TheGateway, _: Viewer, filters: Filtered) -> HTMLResponse:
    entries, events = await gateway.store.read_aside(
        lambda store: (list(store.audit.entries(**filters.of_audit(), limit=PAGE_ROWS)), store.audit.events())
    )
    return page(request, "audit.html", entries=entries, events=events, filters=filters, full=len(entries) == PAGE_ROWS)


@router.get("/audit.csv")
async def audit_export(gateway: TheGateway, _: Viewer, filters: Filtered) -> Response:
    return await gateway.store.read_aside(lambda store: audit_csv(store.audit.entries(**filters.of_audit())))
