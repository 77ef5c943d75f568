"""Each session's samples, in chunks of little-endian doubles."""

import numpy as np

from gateway.store.database import Database
from gateway.tuning.trace import CHANNELS, Trace

CHUNK = 512
"""Samples."""


class Traces:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, session: int, trace: Trace, since: int) -> None:
        """Stores the samples from `since` on."""
        with self._database.transaction():
            for chunk in range(since // CHUNK, -(-len(trace) // CHUNK)):
                samples = trace.data[chunk * CHUNK : (chunk + 1) * CHUNK].astype("<f8").tobytes()
                self._database.execute("REPLACE INTO traces VALUES (?, ?, ?)", session, chunk, samples)

    def load(self, session: int, step: float, loops: int, start: int = 0, stop: int | None = None) -> Trace:
        query = "SELECT samples FROM traces WHERE session = ? AND chunk BETWEEN ? AND ? ORDER BY chunk"
        rows = self._database.execute(query, session, start // CHUNK, 2**62 if stop is None else stop // CHUNK)
        samples = np.frombuffer(b"".join(row[0] for row in rows), dtype="<f8").reshape(-1, len(CHANNELS), loops)
        skipped = start - start % CHUNK
        return Trace(step, samples[start - skipped : None if stop is None else stop - skipped])
