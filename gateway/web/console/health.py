"""Loop health in the console."""

from urllib.parse import unquote

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse

from gateway.engine.ranking import Ranked, ranking
from gateway.errors import NotFoundError
from gateway.web.auth.access import TheGateway, Viewer
from gateway.web.console.loop import history_rows, loop_path, settings_of
from gateway.web.console.paging import PageNumber, Search, matches, page_of
from gateway.web.console.templating import page
from gateway.web.review.figures import recent

router = APIRouter()
PAGE_LOOPS = 50


@router.get("/health", include_in_schema=False)
async def health_page(
    request: Request, gateway: TheGateway, _: Viewer, search: Search = "", number: PageNumber = 1
) -> HTMLResponse:
    ranked = ranking(gateway.monitor, gateway.store)
    found = [each for each in ranked if matches(search, each.watched.unit, each.watched.loop.name)]
    paged = page_of(found, number, PAGE_LOOPS)
    return page(request, "health.html", paged=paged, search=search, held=gateway.jobs, loop_path=loop_path)


@router.get("/loops/{names:path}", include_in_schema=False)
async def loop_page(request: Request, gateway: TheGateway, _: Viewer, names: str, figures: bool = False) -> Response:
    """`names` is UNIT/LOOP. With `figures`, the answer is the page's charts."""
    row = _named(ranking(gateway.monitor, gateway.store), names, request.scope["raw_path"].decode("latin-1"))
    if figures:
        return JSONResponse(recent(row.watched))
    settings = settings_of(row.watched)
    history = history_rows(gateway.monitor.history.of(row.watched.unit_io), settings)
    return page(
        request, "loop.html", row=row, settings=settings, history=history, held=gateway.jobs, loop_path=loop_path
    )


def _named(rows: list[Ranked], names: str, raw_path: str) -> Ranked:
    """Names may hold slashes, and then only the path as it was sent tells where the unit's ends."""
    found = {path: row for row in rows if unquote(path := loop_path(row.watched)) == f"/loops/{names}"}
    if not found:
        raise NotFoundError(f"there is no loop {names!r}")
    return found.get(raw_path) or next(iter(found.values()))
