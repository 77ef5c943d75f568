"""A connection to the daemon's API. It imports little, since `stop` is needed in a hurry."""

import os
import ssl
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import httpx
import typer

from gateway.errors import CommandFailedError, InputError
from gateway.hosts import is_loopback

DEFAULT_URL = "http://127.0.0.1:8470"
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


def _require_private(url: str) -> None:
    try:
        parts = urlsplit(url)
    except ValueError as error:
        raise InputError(f"{url}: is not an address: {error}") from error
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(parts.hostname or "")):
        raise InputError(f"{url}: the address needs https://, or http:// on loopback, to keep the token secret")


class Connection:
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


def connect(url: str, token_file: Path | None, ca_file: Path | None) -> Connection:
    try:
        token = token_file.read_text("utf-8-sig") if token_file else os.environ.get("TUNEGATE_TOKEN", "")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{token_file}: cannot be read: {error}") from error
    if not token.strip():
        raise InputError("no API token: set TUNEGATE_TOKEN, or pass --token-file")
    return Connection(url, token.strip(), ca_file)
