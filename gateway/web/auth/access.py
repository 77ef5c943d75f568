"""Who is asking, and whether they may."""

import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from gateway.engine.service import Gateway
from gateway.store.accounts import ROLES, Role, User

COOKIE = "tunegate_login"
SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def _gateway(request: Request) -> Gateway:
    return request.app.state.gateway


TheGateway = Annotated[Gateway, Depends(_gateway)]


def csrf_token(cookie: str) -> str:
    """Belongs to one login, and does not give its cookie away."""
    return hmac.new(cookie.encode(errors="replace"), b"csrf", "sha256").hexdigest()


async def _require_csrf_token(request: Request) -> None:
    given = request.headers.get("X-CSRF-Token", "")
    if not given and request.url.path == "/logout":
        async with request.form() as form:
            given = str(form.get("csrf", ""))
    if not hmac.compare_digest(given.encode(errors="replace"), request.state.csrf.encode()):
        raise HTTPException(403, "the CSRF token is missing or belongs to another login; reload the page")


def _at_least(role: Role) -> Callable[..., Awaitable[User]]:
    async def check(request: Request, gateway: TheGateway, credentials: Credentials) -> User:
        accounts, cookie = gateway.store.accounts, request.cookies.get(COOKIE, "")
        user = accounts.authenticate(credentials.credentials) if credentials else accounts.authenticate(cookie, "login")
        if not user:
            raise HTTPException(401, "a login or a valid API token is needed", {"WWW-Authenticate": "Bearer"})
        request.state.user, request.state.csrf = user, "" if credentials else csrf_token(cookie)
        if not credentials and request.method not in SAFE_METHODS:
            await _require_csrf_token(request)
        if ROLES.index(user.role) < ROLES.index(role):
            raise HTTPException(403, f"this needs the {role} role, and {user.name} has the {user.role} role")
        return user

    return check


Viewer = Annotated[User, Depends(_at_least("viewer"))]
Engineer = Annotated[User, Depends(_at_least("engineer"))]
Operator = Annotated[User, Depends(_at_least("operator"))]
