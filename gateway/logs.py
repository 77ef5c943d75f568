"""The daemon's log. Writing to it never waits and never fails, whatever has become of standard error."""

import os
import threading
import time
from collections import deque

MOST_WAITING = 20_000
"""Lines. Beyond that, new ones are lost."""
STALLED = 5.0
"""Seconds for which one line may wait before the log counts as failing."""


class LogSink:
    """A text stream whose own thread passes it on to a file descriptor."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._waiting, self._changed = descriptor, deque[tuple[float, str]](), threading.Condition()
        self._thread: threading.Thread | None = None
        self._error: str | None = None
        self.lost = 0
        """Lines, since the process started."""

    @property
    def problem(self) -> str | None:
        with self._changed:
            stalled = self._waiting and time.monotonic() - self._waiting[0][0] > STALLED
        return "nothing is reading it" if stalled else self._error

    def write(self, text: str) -> None:
        with self._changed:
            if self._thread is None:
                self._thread = threading.Thread(target=self._pass_on, daemon=True)
                self._thread.start()
            if len(self._waiting) < MOST_WAITING:
                self._waiting.append((time.monotonic(), text))
                self._changed.notify_all()
            else:
                self.lost += 1

    def drain(self, seconds: float = 2.0) -> None:
        """Call before exiting."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, seconds)

    def _pass_on(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                data, error = self._waiting[0][1].encode(errors="replace"), None
            try:
                while data:
                    data = data[os.write(self._descriptor, data) :]
            except OSError as failure:
                error = failure.strerror
            with self._changed:
                self._waiting.popleft()
                self._error, self.lost = error, self.lost + bool(error)
                self._changed.notify_all()


DAEMON_LOG = LogSink(2)
