"""The parts of the state, over one database."""

from pathlib import Path

from gateway.store.accounts import Accounts
from gateway.store.audit import AuditLog
from gateway.store.database import Database
from gateway.store.sessions import Sessions
from gateway.store.traces import Traces


class Store:
    def __init__(self, folder: Path | None, *, create: bool = True) -> None:
        self.database = Database(folder, create=create)
        self.audit = AuditLog(self.database)
        self.sessions = Sessions(self.database)
        self.traces = Traces(self.database)
        self.accounts = Accounts(self.database, self.audit)

    def close(self) -> None:
        self.audit.catch_up()
        self.database.close()
