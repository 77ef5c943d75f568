"""A small client for the daemon's API."""

import time
from typing import Any

import httpx

from gateway.cli.common import CommandFailedError
from gateway.cli.display import ProgressDisplay, Session
from gateway.site.loading import InputError

POLL_EVERY = 0.25
"""Seconds."""


class Client:
    def __init__(self, url: str, token: str) -> None:
        if not (token.isascii() and token.isprintable()):
            raise InputError("the API token has characters that no token has")
        self.url = url.rstrip("/")
        # A proxy from the environment must not see the token on its way to loopback.
        self._http = httpx.Client(headers={"Authorization": f"Bearer {token}"}, timeout=30, trust_env=False)

    def call(self, method: str, path: str, body: dict[str, Any] | None = None) -> Any:
        try:
            response = self._http.request(method, f"{self.url}/api/v1{path}", json=body)
            answer = response.json()
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            raise CommandFailedError(f"no tunegate daemon answers at {self.url}: {error}") from error
        if response.is_error:
            raise (InputError if response.status_code in (404, 422) else CommandFailedError)(answer.get("detail"))
        return answer

    def session(self, session: int) -> Session:
        return self.call("GET", f"/sessions/{session}")

    def act(self, session: int, action: str, **body: Any) -> Session:
        return self.call("POST", f"/sessions/{session}/{action}", body)

    def follow(self, session: int) -> Session:
        """Shows progress until the session no longer holds its unit."""
        with ProgressDisplay() as display:
            while (current := self.session(session))["progress"]:
                display.update(current)
                time.sleep(POLL_EVERY)
        return current
