"""Sessions on a running daemon."""

import time
from typing import Any

from gateway.cli.display import ProgressDisplay
from gateway.cli.http import Connection
from gateway.engine.documents import Session

POLL_EVERY = 0.25
"""Seconds."""


class Client:
    def __init__(self, connection: Connection) -> None:
        self.call, self.url = connection.call, connection.url

    def plan(self, request: dict[str, Any]) -> Session:
        return Session.model_validate(self.call("POST", "/sessions", request))

    def sessions(self) -> list[Session]:
        return [Session.model_validate(each) for each in self.call("GET", "/sessions")]

    def session(self, session: int) -> Session:
        return Session.model_validate(self.call("GET", f"/sessions/{session}"))

    def act(self, session: int, action: str, **body: Any) -> Session:
        return Session.model_validate(self.call("POST", f"/sessions/{session}/{action}", body))

    def follow(self, session: int) -> Session:
        """Shows progress until the session no longer holds its unit."""
        with ProgressDisplay() as display:
            while (current := self.session(session)).progress:
                display.update(current)
                time.sleep(POLL_EVERY)
        return current
