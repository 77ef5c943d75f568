"""The store's chores: deferred audit entries, and traces that have had their time."""

import asyncio
import sqlite3
from contextlib import suppress
from datetime import timedelta

from gateway.engine.states import MOVES, State
from gateway.store.accounts import GATEWAY
from gateway.store.database import now, stamp
from gateway.store.store import Store

CATCH_UP_EVERY, PRUNE_EVERY, BETWEEN_BATCHES = 1.0, 3600.0, 0.2
"""Seconds."""
SETTLED = [state for state in State if state not in MOVES or state == State.APPLIED]
"""Neither running, nor waiting for a decision."""


async def catch_up_audit(store: Store) -> None:
    while True:
        if store.audit.catch_up() and store.audit.failing:
            # Only an entry that is stored ends the alarm, and there may be no other for a long time.
            with suppress(sqlite3.Error):
                store.audit.append(GATEWAY, "store_recovered")
        await asyncio.sleep(CATCH_UP_EVERY)


async def prune_traces(store: Store, keep_seconds: float) -> None:
    while True:
        cutoff = stamp(now() - timedelta(seconds=keep_seconds))
        more = not store.audit.failing and store.retention.prune_batch(SETTLED, cutoff)
        await asyncio.sleep(BETWEEN_BATCHES if more else PRUNE_EVERY)
