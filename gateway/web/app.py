"""Assembles the web application."""

from importlib.metadata import version

from fastapi import FastAPI
from prometheus_client import CollectorRegistry, ProcessCollector

from gateway.engine.service import Gateway
from gateway.web import probes
from gateway.web.api import health, routes
from gateway.web.auth import login
from gateway.web.auth.protection import Protection, unexpected
from gateway.web.auth.throttle import Throttle
from gateway.web.console import health as health_page
from gateway.web.console import pages
from gateway.web.metrics.collector import GatewayCollector
from gateway.web.refusals import EXPLAINED, explain
from gateway.web.what_if import routes as what_if


def create_app(gateway: Gateway) -> FastAPI:
    # FastAPI's own documentation pages load scripts from the internet, which a plant network does not reach.
    app = FastAPI(title="tunegate", version=version("tunegate"), docs_url=None, redoc_url=None)
    app.state.gateway, app.state.registry, app.state.throttle = gateway, CollectorRegistry(), Throttle()
    app.state.registry.register(GatewayCollector(gateway))
    ProcessCollector(registry=app.state.registry)
    app.add_middleware(Protection, server=gateway.site.server)
    for kind in EXPLAINED:
        app.add_exception_handler(kind, explain)
    app.add_exception_handler(Exception, unexpected)
    app.include_router(routes.router)
    app.include_router(health.router)
    app.include_router(probes.router)
    app.include_router(login.router, include_in_schema=False)
    app.include_router(pages.router, include_in_schema=False)
    app.include_router(health_page.router)
    app.include_router(what_if.router)
    return app
