"""The routes that machines ask without logging in."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gateway.logs import DAEMON_LOG
from gateway.web.auth.access import TheGateway
from gateway.web.metrics.collector import exposition

router = APIRouter()


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """The event loop answers."""
    return {"status": "ok"}


@router.get("/readyz")
async def ready(gateway: TheGateway) -> JSONResponse:
    """503 while a link is down, a unit is not restored, or the audit log or the log cannot be written."""
    problems = [f"connection {name} is down" for name, channel in gateway.channels.items() if channel.problem]
    problems += [f"unit {name} is not restored" for name in dict.fromkeys(each.unit for each in gateway.alarms())]
    problems += [f"the log is losing lines: {why}"] if (why := DAEMON_LOG.problem) else []
    problems += ["the audit log cannot be written"] if gateway.store.audit.failing else []
    return JSONResponse({"ready": not problems, "problems": problems}, 503 if problems else 200)


@router.get("/metrics")
async def metrics(request: Request, gateway: TheGateway) -> Response:
    text = await exposition(request.app.state.registry, gateway.site.name)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
