"""An event loop whose clock jumps to the next timer, and a wall clock that follows it and can be stepped."""

import asyncio
import selectors
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

EPOCH = datetime(2030, 1, 1, tzinfo=UTC)


class VirtualTime(selectors.SelectSelector):
    def __init__(self):
        super().__init__()
        self.seconds, self.wall_offset = 1000.0, 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for something that cannot happen"
        # Rounding must not leave a timer forever just ahead.
        self.seconds += timeout and timeout + 1e-9
        return []

    def stall(self, seconds):
        self.seconds += seconds

    def run(self, coroutine):
        clock = self

        class Wall(datetime):
            @classmethod
            def now(cls, tz=None):
                return EPOCH + timedelta(seconds=clock.seconds + clock.wall_offset)

        with (
            patch("time.monotonic", lambda: self.seconds),
            patch("time.perf_counter", lambda: self.seconds),
            patch("time.sleep", self.stall),
            patch("gateway.store.database.datetime", Wall),
            asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(self)) as runner,
        ):
            return runner.run(coroutine)
