"""The parts of the state, over one database."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from gateway.store.acceptances import Acceptances
from gateway.store.accounts import Accounts
from gateway.store.audit import AuditLog
from gateway.store.database import Database
from gateway.store.retention import Retention
from gateway.store.sessions import Sessions
from gateway.store.traces import Traces

Result = TypeVar("Result")


class Store:
    def __init__(self, folder: Path | None, *, create: bool = True) -> None:
        self.database = Database(folder, create=create)
        self.audit = AuditLog(self.database)
        self.sessions = Sessions(self.database)
        self.traces = Traces(self.database)
        self.retention = Retention(self.database)
        self.acceptances = Acceptances(self.database)
        self.accounts = Accounts(self.database, self.audit)

    async def read_aside(self, work: Callable[["Store"], Result]) -> Result:
        """Runs long reading on a thread with a connection of its own, so that the guards are not held up."""
        path = self.database.path
        if path is None:
            return work(self)

        def run() -> Result:
            with closing(Store(path.parent, create=False)) as own:
                return work(own)

        return await asyncio.to_thread(run)

    def close(self) -> None:
        self.audit.catch_up()
        self.database.close()
