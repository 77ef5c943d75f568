"""Assembles the web application."""

import sqlite3
from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CollectorRegistry, ProcessCollector

from gateway.engine.errors import NotFoundError, RefusedError
from gateway.engine.service import Gateway
from gateway.site.loading import InputError
from gateway.web import api, probes
from gateway.web.metrics import GatewayCollector

STATUS = {
    NotFoundError: 404,
    RefusedError: 409,
    InputError: 422,
    RequestValidationError: 422,
    sqlite3.Error: 503,
}


async def _explain(_: Request, error: Exception) -> JSONResponse:
    status = next(code for kind, code in STATUS.items() if isinstance(error, kind))
    if isinstance(error, RequestValidationError):
        detail = "; ".join(f"{'.'.join(map(str, each['loc'][1:]))}: {each['msg']}" for each in error.errors())
    elif isinstance(error, sqlite3.Error):
        detail = f"the state database cannot be written, so nothing was done: {error}"
    else:
        detail = str(error)
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, status)


def create_app(gateway: Gateway) -> FastAPI:
    # FastAPI's own documentation pages load scripts from the internet, which a plant network does not reach.
    app = FastAPI(title="tunegate", version=version("tunegate"), docs_url=None, redoc_url=None)
    app.state.gateway, app.state.registry = gateway, CollectorRegistry()
    app.state.registry.register(GatewayCollector(gateway))
    ProcessCollector(registry=app.state.registry)
    for kind in STATUS:
        app.add_exception_handler(kind, _explain)
    app.include_router(api.router)
    app.include_router(probes.router)
    return app
