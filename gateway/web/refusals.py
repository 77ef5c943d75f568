"""Turns errors into answers: JSON in the API and for a script that sent JSON, a page elsewhere."""

import sqlite3
from collections.abc import Mapping
from urllib.parse import quote, urlencode

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.exceptions import HTTPException

from gateway.errors import InputError, NotFoundError, RefusedError
from gateway.web.console.templating import page

STATUS = {
    NotFoundError: 404,
    RefusedError: 409,
    InputError: 422,
    RequestValidationError: 422,
    sqlite3.Error: 503,
}
EXPLAINED = (HTTPException, *STATUS)


def refusal(request: Request, status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    path, detail = request.scope["path"], detail.encode(errors="replace").decode()
    if path.startswith("/api/") or request.headers.get("content-type") == "application/json":
        return JSONResponse({"detail": detail}, status, headers)
    if status == 401 and request.method == "GET":
        query = request.scope["query_string"].decode("latin-1")
        wanted = f"{quote(path)}?{query}" if query else quote(path)
        return RedirectResponse(f"/login?{urlencode({'next': wanted}, safe='/')}", 303)
    response = page(request, "error.html", status=status, detail=detail)
    response.headers.update(headers or {})
    return response


async def explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(request, error.status_code, error.detail, error.headers)
    if isinstance(error, RequestValidationError):
        detail = "; ".join(f"{'.'.join(map(str, each['loc'][1:]))}: {each['msg']}" for each in error.errors())
    elif isinstance(error, sqlite3.Error):
        detail = f"the state database cannot be written, so nothing was done: {error}"
    else:
        detail = str(error)
    return refusal(request, next(code for kind, code in STATUS.items() if isinstance(error, kind)), detail)
