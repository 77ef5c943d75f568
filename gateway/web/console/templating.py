"""Renders a console page."""

from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse

from gateway.store.accounts import ROLES
from gateway.web.templating import environment


def page(request: Request, template: str, status: int = 200, **context: Any) -> HTMLResponse:
    gateway, user = request.app.state.gateway, getattr(request.state, "user", None)
    html = environment.get_template(template).render(
        site=gateway.site,
        user=user,
        roles=ROLES[: ROLES.index(user.role) + 1] if user else (),
        csrf=getattr(request.state, "csrf", None) or "",
        path=request.url.path,
        # Every page shows what holds a unit, with its stop button.
        alarms=[each for each in gateway.alarms() if each.standing] if user else [],
        active=[gateway.describe(job.journal.id) for job in gateway.jobs.values()] if user else [],
        **context,
    )
    return HTMLResponse(html, status)
