"""Who is asking, and whether they may."""

from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from gateway.engine.service import Gateway
from gateway.store.accounts import ROLES, Role, User

Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def _gateway(request: Request) -> Gateway:
    return request.app.state.gateway


TheGateway = Annotated[Gateway, Depends(_gateway)]


def _at_least(role: Role) -> Callable[..., Awaitable[User]]:
    async def check(gateway: TheGateway, credentials: Credentials) -> User:
        user = credentials and gateway.store.accounts.authenticate(credentials.credentials)
        if not user:
            raise HTTPException(401, "a valid API token is needed", {"WWW-Authenticate": "Bearer"})
        if ROLES.index(user.role) < ROLES.index(role):
            raise HTTPException(403, f"this needs the {role} role, and {user.name} is a {user.role}")
        return user

    return check


Viewer = Annotated[User, Depends(_at_least("viewer"))]
Engineer = Annotated[User, Depends(_at_least("engineer"))]
Operator = Annotated[User, Depends(_at_least("operator"))]
