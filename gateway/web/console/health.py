"""Loop health in the console."""

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse

from gateway.engine.ranking import ranking
from gateway.web.auth.access import TheGateway, Viewer
from gateway.web.console.paging import PageNumber, Search, matches, page_of
from gateway.web.console.templating import page

router = APIRouter()
PAGE_LOOPS = 50


@router.get("/health", include_in_schema=False)
async def health_page(
    request: Request, gateway: TheGateway, _: Viewer, search: Search = "", number: PageNumber = 1
) -> HTMLResponse:
    ranked = ranking(gateway.monitor, gateway.store)
    found = [each for each in ranked if matches(search, each.watched.unit, each.watched.loop.name)]
    return page(request, "health.html", paged=page_of(found, number, PAGE_LOOPS), search=search, held=gateway.jobs)
