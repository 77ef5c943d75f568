"""Loop health in the API."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from gateway.engine.ranking import ranking
from gateway.errors import NotFoundError
from gateway.web.api.answers import HealthRanking, Problem
from gateway.web.auth.access import TheGateway, Viewer

router = APIRouter()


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
            "advice": each.watched.adviser.advice,
        }
        for each in found[offset : offset + limit]
    ]
    return {"time_unit": gateway.site.time_unit, "total": len(found), "loops": loops}
