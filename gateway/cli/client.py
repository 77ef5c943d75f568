"""A small client for the daemon's API."""

import ssl
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx

from gateway.cli.common import CommandFailedError
from gateway.cli.display import ProgressDisplay, Session
from gateway.site.loading import InputError
from gateway.web.hosts import is_loopback

POLL_EVERY = 0.25
"""Seconds."""


def _trusting(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{ca_file}: cannot be read as PEM certificates: {error.strerror}") from error


def _require_private(url: str) -> None:
    try:
        parts = urlsplit(url)
    except ValueError as error:
        raise InputError(f"{url}: is not an address: {error}") from error
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(parts.hostname or "")):
        raise InputError(f"{url}: the address needs https://, or http:// on loopback, to keep the token secret")


class Client:
    def __init__(self, url: str, token: str, ca_file: Path | None = None) -> None:
        _require_private(url)
        if not (token.isascii() and token.isprintable()):
            raise InputError("the API token has characters that no token has")
        self.url = url.rstrip("/")
        # A proxy from the environment must not see the token on its way to loopback.
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {token}"}, timeout=30, trust_env=False, verify=_trusting(ca_file)
        )

    def call(self, method: str, path: str, body: dict[str, Any] | None = None) -> Any:
        try:
            response = self._http.request(method, f"{self.url}/api/v1{path}", json=body)
            answer = response.json()
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise CommandFailedError(f"{self.url} is not trusted; see --ca-file: {error}") from error
            raise CommandFailedError(f"no tunegate daemon answers at {self.url}: {error}") from error
        if response.is_error:
            raise (InputError if response.status_code in (404, 413, 422) else CommandFailedError)(answer.get("detail"))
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
