"""What every request passes before any route sees it, and the headers of every answer."""

import asyncio
from urllib.parse import urlsplit

from fastapi import HTTPException, Request, Response
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gateway.hosts import is_loopback
from gateway.site.schema import Server
from gateway.web.auth.access import SAFE_METHODS
from gateway.web.refusals import refusal

MAX_BODY = 64 * 1024
MAX_HEAD = 16 * 1024
"""Bytes. The head is the path, the query and the headers."""
BODY_TIMEOUT = 10.0
"""Seconds."""
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "frame-ancestors 'none'; form-action 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    # With no-referrer, browsers would send our own forms with "Origin: null".
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Protection:
    def __init__(self, app: ASGIApp, server: Server) -> None:
        self._app, self._server = app, server

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope, receive)
        request.state.user, request.state.csrf = None, ""
        try:
            _check_head(request)
            self._check_host(request)
            _check_origin(request)
            unread: list[Message] = [{"type": "http.request", "body": await _whole_body(request)}]
        except HTTPException as error:
            await refusal(request, error.status_code, error.detail)(scope, receive, send_with_headers)
            return
        except ClientDisconnect:
            return

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send_with_headers)

    def _check_host(self, request: Request) -> None:
        """A foreign site can point its own name at loopback. Under TLS the certificate gives that away."""
        if self._server.tls_certificate:
            return
        try:
            local = is_loopback(urlsplit(f"//{request.headers.get('host', '')}").hostname or "")
        except ValueError:
            local = False
        if not local:
            raise HTTPException(421, "without TLS, this server answers only as localhost or a loopback address")


async def unexpected(request: Request, _: Exception) -> Response:
    """This answer is sent from outside the middleware, so it brings the headers itself."""
    return refusal(request, 500, "the gateway failed to answer; its log has the cause", HEADERS)


def _check_head(request: Request) -> None:
    headers = sum(len(name) + len(value) for name, value in request.headers.raw)
    if len(request.scope["path"]) + len(request.scope["query_string"]) + headers > MAX_HEAD:
        raise HTTPException(431, f"the address and headers are larger than the limit of {MAX_HEAD // 1024} KiB")


def _check_origin(request: Request) -> None:
    """Browsers name the origin of every unsafe request; other programs name none."""
    own = f"{request.scope['scheme']}://{request.headers.get('host')}"
    if request.method not in SAFE_METHODS and request.headers.get("origin", own) != own:
        raise HTTPException(403, "this request comes from a page of another site")


async def _whole_body(request: Request) -> bytes:
    """Read before the route runs, since a route that ignores its body would otherwise act on a refused request."""
    too_large = HTTPException(413, f"the request is larger than the limit of {MAX_BODY // 1024} KiB")
    declared, body = request.headers.get("content-length", ""), bytearray()
    if declared.isdecimal() and float(declared) > MAX_BODY:
        raise too_large
    try:
        async with asyncio.timeout(BODY_TIMEOUT):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY:
                    raise too_large
    except TimeoutError as error:
        raise HTTPException(408, f"the request did not arrive within {BODY_TIMEOUT:g} s") from error
    return bytes(body)
