"""A connection to the daemon's API. It uses the standard library's client, since `stop` is needed in a hurry."""

import json
import os
import ssl
import sys
import time
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import SplitResult, quote, urlsplit

import typer

from gateway.errors import CommandFailedError, InputError
from gateway.hosts import is_loopback

DEFAULT_URL = "http://127.0.0.1:8470"
ANSWER_PATIENCE = 30.0
"""Seconds."""
START_PATIENCE = 20.0
"""Seconds to wait for a daemon that may be starting."""
Url = Annotated[str, typer.Option(envvar="TUNEGATE_URL", help="The daemon's address.")]
TokenFile = Annotated[Path | None, typer.Option(help="A file with your API token, instead of TUNEGATE_TOKEN.")]
CaFile = Annotated[
    Path | None, typer.Option(envvar="TUNEGATE_CA_FILE", help="PEM certificates to trust, instead of the system's.")
]
SessionId = Annotated[int, typer.Argument(metavar="SESSION")]


def _trusting(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{ca_file}: cannot be read as PEM certificates: {error.strerror}") from error


def _private_address(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
    except ValueError as error:
        raise InputError(f"{url}: is not an address: {error}") from error
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(parts.hostname or "")):
        raise InputError(f"{url}: the address needs https://, or http:// on loopback, to keep the token secret")
    return parts


class Connection:
    """It follows no redirect and uses no proxy, so the token goes to the given address alone."""

    def __init__(self, url: str, token: str, ca_file: Path | None = None) -> None:
        self.url = url.rstrip("/")
        self._address = _private_address(self.url)
        if not (token.isascii() and token.isprintable()):
            raise InputError("the API token has characters that no token has")
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._tls = _trusting(ca_file) if ca_file or self._address.scheme == "https" else None

    def _open(self) -> closing[HTTPConnection]:
        host = self._address.netloc.rpartition("@")[2]
        if self._address.scheme == "https":
            return closing(HTTPSConnection(host, timeout=ANSWER_PATIENCE, context=self._tls))
        return closing(HTTPConnection(host, timeout=ANSWER_PATIENCE))

    def wait_for_start(self) -> None:
        """Waits while nothing listens at a local address. Any other fault is left for `call` to report."""
        if not (is_loopback(self._address.hostname or "") and self._refused()):
            return
        print(f"Waiting up to {START_PATIENCE:g} s for a daemon to start at {self.url}", file=sys.stderr)
        deadline = time.monotonic() + START_PATIENCE
        while time.monotonic() < deadline and self._refused():
            time.sleep(0.1)

    def _refused(self) -> bool:
        try:
            with self._open() as http:
                http.connect()
        except (OSError, HTTPException, ValueError) as error:
            return isinstance(error, ConnectionRefusedError)
        return False

    def call(self, method: str, path: str, body: dict[str, Any] | None = None) -> Any:
        target = quote(f"{self._address.path}/api/v1{path}", safe="/?=&%")
        try:
            with self._open() as http:
                http.request(method, target, None if body is None else json.dumps(body).encode(), self._headers)
                response = http.getresponse()
                answer = json.load(response)
        except ssl.SSLCertVerificationError as error:
            raise CommandFailedError(f"{self.url} is not trusted; see --ca-file: {error}") from error
        except (OSError, HTTPException, ValueError, OverflowError) as error:
            raise CommandFailedError(f"no tunegate daemon answers at {self.url}: {error}") from error
        if response.status < 300:
            return answer
        if not (isinstance(answer, dict) and "detail" in answer):
            raise CommandFailedError(f"no tunegate daemon answers at {self.url}: it gives status {response.status}")
        raise (InputError if response.status in (404, 413, 422) else CommandFailedError)(answer["detail"])


def connect(url: str, token_file: Path | None, ca_file: Path | None) -> Connection:
    try:
        token = token_file.read_text("utf-8-sig") if token_file else os.environ.get("TUNEGATE_TOKEN", "")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{token_file}: cannot be read: {error}") from error
    if not token.strip():
        raise InputError("no API token: set TUNEGATE_TOKEN, or pass --token-file")
    return Connection(url, token.strip(), ca_file)
