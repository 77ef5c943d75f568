"""Loop health, in the console and in the API."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse

from gateway.engine.errors import NotFoundError
from gateway.engine.monitor.ranking import ranking
from gateway.web.access import TheGateway, Viewer
from gateway.web.answers import HealthRanking, Problem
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


@router.get("/api/v1/health", response_model=HealthRanking, responses={"4XX": {"model": Problem}})
async def loop_health(
    gateway: TheGateway,
    _: Viewer,
    unit: str | None = None,
    offset: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> dict[str, Any]:
    """Worst first. Times and rates are in `time_unit`."""
    if unit is not None and unit not in gateway.units:
        raise NotFoundError(f"there is no unit {unit!r}")
    found = [each for each in ranking(gateway.monitor, gateway.store) if unit in (None, each.watched.unit)]
    loops = [
        {
            "unit": each.watched.unit,
            "loop": each.watched.loop.name,
            "pv_unit": each.watched.loop.pv_unit,
            "op_unit": each.watched.loop.op_unit,
            "health": each.watched.health,
            "comparison": each.comparison,
        }
        for each in found[offset : offset + limit]
    ]
    return {"time_unit": gateway.site.time_unit, "total": len(found), "loops": loops}
