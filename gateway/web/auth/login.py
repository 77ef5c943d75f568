"""Logging in to the console, and out."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any

from fastapi import APIRouter, Form, Query, Request, Response
from fastapi.responses import RedirectResponse

from gateway.store import passwords
from gateway.store.accounts import GATEWAY, LOGIN_LIFETIME
from gateway.web.auth.access import COOKIE, TheGateway, Viewer
from gateway.web.console.templating import page

router = APIRouter()
Field = Annotated[str, Form()]
# The guards run on the event loop, so hashes are worked out beside it, one at a time.
_hashing = ThreadPoolExecutor(max_workers=1, thread_name_prefix="passwords")


def _local(target: str) -> str:
    """Browsers read //host and /\\host as other sites, and drop tabs and line ends before they look."""
    return target if re.fullmatch(r"/(?![/\\])[!-~]*", target) else "/"


def _form(request: Request, target: str, status: int = 200, error: str | None = None) -> Response:
    return page(request, "login.html", status=status, error=error, next=_local(target))


def _cookie_flags(request: Request) -> dict[str, Any]:
    return {"httponly": True, "samesite": "lax", "secure": request.scope["scheme"] == "https"}


def _enter(request: Request, cookie: str, target: str) -> Response:
    response = RedirectResponse(_local(target), 303)
    response.set_cookie(COOKIE, cookie, max_age=int(LOGIN_LIFETIME.total_seconds()), **_cookie_flags(request))
    return response


@router.get("/login")
async def login_form(request: Request, target: Annotated[str, Query(alias="next")] = "/") -> Response:
    return _form(request, target)


@router.post("/login")
async def log_in(
    request: Request,
    gateway: TheGateway,
    name: Field = "",
    password: Field = "",
    target: Annotated[str, Form(alias="next")] = "/",
) -> Response:
    accounts, throttle = gateway.store.accounts, request.app.state.throttle
    address, name = request.client.host if request.client else "", name.strip()
    if wait := throttle.admit(address, name):
        response = _form(request, target, 429, f"Too many failed attempts. Try again in {wait} s.")
        response.headers["Retry-After"] = str(wait)
        return response
    stored = accounts.password_hash(name)
    correct = await asyncio.get_running_loop().run_in_executor(_hashing, passwords.matches, stored, password)
    # The password may have been changed, or the user disabled, during the wait.
    if not correct or accounts.password_hash(name) != stored:
        # An unknown name is not recorded, since it is often a password typed into the wrong field.
        gateway.store.audit.append(GATEWAY, "login_failed", name=name if stored else None, address=address)
        return _form(request, target, 401, "The name or the password is wrong.")
    throttle.forgive(address, name)
    return _enter(request, accounts.log_in(name, f"from {address}"), target)


@router.get("/login/once")
async def log_in_by_link(request: Request, gateway: TheGateway, code: str = "") -> Response:
    if cookie := gateway.store.accounts.redeem(code):
        return _enter(request, cookie, "/")
    return _form(request, "/", 401, "This link has been used already, or has expired.")


@router.post("/logout")
async def log_out(request: Request, gateway: TheGateway, user: Viewer) -> Response:
    gateway.store.accounts.log_out(request.cookies.get(COOKIE, ""), user.name)
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE, **_cookie_flags(request))
    return response
