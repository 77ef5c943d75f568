"""What-if: its page, and the route that answers it."""

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import HTMLResponse, JSONResponse

from gateway.engine.what_if import BusyError
from gateway.methods.what_if.outlook import Outlook
from gateway.methods.what_if.question import MOST_SPEED, Question
from gateway.tuning.aim import STYLES
from gateway.web.api.answers import Problem
from gateway.web.auth.access import TheGateway, Viewer
from gateway.web.console.templating import page
from gateway.web.what_if.view import view_of

router = APIRouter()


@router.post("/api/v1/sessions/{session}/what-if", responses={"4XX": {"model": Problem}})
async def what_if(gateway: TheGateway, user: Viewer, session: int, question: Question) -> Outlook:
    """Predicts settings on the session's model. Nothing is stored or written. One question a user at a time."""
    try:
        return await gateway.what_if.explore(gateway.record(session), user.name, question)
    except BusyError as error:
        raise HTTPException(429, str(error), {"Retry-After": "1"}) from error


@router.get("/sessions/{session}/what-if", include_in_schema=False)
async def what_if_page(request: Request, gateway: TheGateway, _: Viewer, session: int) -> HTMLResponse:
    record = gateway.record(session)
    await gateway.what_if.require_model(record)
    return page(request, "what_if.html", record=record, styles=STYLES, most_speed=MOST_SPEED)


@router.post("/sessions/{session}/what-if", include_in_schema=False)
async def what_if_view(gateway: TheGateway, user: Viewer, session: int, question: Question) -> JSONResponse:
    """The same answer, in the words and figures of the page."""
    found = await what_if(gateway, user, session, question)
    return JSONResponse(view_of(found, gateway.record(session).plan))
