"""Sessions on a running daemon."""

import time
from typing import Any

from pydantic import ValidationError

from gateway.cli.display import ProgressDisplay
from gateway.cli.http import Connection
from gateway.engine.documents import Session
from gateway.errors import CommandFailedError

POLL_EVERY = 0.25
"""Seconds."""


class Client:
    def __init__(self, connection: Connection) -> None:
        self.call, self.url = connection.call, connection.url

    def plan(self, request: dict[str, Any]) -> Session:
        return self._read(self.call("POST", "/sessions", request))

    def sessions(self) -> list[Session]:
        return [self._read(each) for each in self.call("GET", "/sessions")]

    def session(self, session: int) -> Session:
        return self._read(self.call("GET", f"/sessions/{session}"))

    def act(self, session: int, action: str, **body: Any) -> Session:
        return self._read(self.call("POST", f"/sessions/{session}/{action}", body))

    def follow(self, session: int) -> Session:
        """Shows progress until the session no longer holds its unit."""
        with ProgressDisplay() as display:
            while (current := self.session(session)).progress:
                display.update(current)
                time.sleep(POLL_EVERY)
        return current

    def _read(self, answer: Any) -> Session:
        try:
            return Session.model_validate(answer)
        except ValidationError as error:
            raise CommandFailedError(
                f"the daemon at {self.url} gives no session that this command can read; are both of one release?"
            ) from error
