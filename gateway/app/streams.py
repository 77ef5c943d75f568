"""Standard streams for commands that must not depend on their reader."""

import atexit
import io
import os
import sys
from typing import Literal

from gateway.logs import DAEMON_LOG, LogSink


class _QueuedStream(io.TextIOBase):
    def __init__(self, sink: LogSink, descriptor: int) -> None:
        self._sink, self._descriptor = sink, descriptor

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, text: str) -> int:
        # Click probes a stream with empty bytes to learn whether it takes text.
        if not isinstance(text, str):
            raise TypeError(f"write() takes text, not {type(text).__name__}")
        if text:
            self._sink.write(text)
        return len(text)


def never_wait_for(stream: Literal["stdout", "stderr"]) -> LogSink:
    """From now on, whatever any code prints there can neither block nor raise."""
    sink, descriptor = (DAEMON_LOG, 2) if stream == "stderr" else (LogSink(1), 1)
    setattr(sys, stream, _QueuedStream(sink, descriptor))
    atexit.register(sink.drain)
    return sink
