"""Named users and their tokens. Only a token's hash is stored."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, get_args

from gateway.site.loading import InputError
from gateway.store.audit import AuditLog
from gateway.store.database import Database, now, stamp

Role = Literal["viewer", "engineer", "operator"]
ROLES: tuple[Role, ...] = get_args(Role)
GATEWAY = "tunegate"
"""The actor of what the daemon does by itself."""


@dataclass(frozen=True)
class User:
    name: str
    role: Role


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Accounts:
    def __init__(self, database: Database, audit: AuditLog) -> None:
        self._database, self._audit = database, audit

    def add(self, name: str, role: str, by: str) -> None:
        if not name.isprintable() or name != name.strip() or not 0 < len(name) <= 80 or name == GATEWAY:
            raise InputError(f"user name {name!r}: needs 1 to 80 printable characters, and cannot be {GATEWAY}")
        if role not in ROLES:
            raise InputError(f"role {role!r}: must be one of {', '.join(ROLES)}")
        with self._database.transaction():
            if not self._database.execute(
                "INSERT OR IGNORE INTO users (name, role) VALUES (?, ?)", name, role
            ).rowcount:
                raise InputError(f"user {name!r} exists already")
            self._audit.append(by, "user_added", name=name, role=role)

    def users(self) -> list[dict[str, Any]]:
        return [dict(row) for row in self._database.execute("SELECT name, role, disabled FROM users ORDER BY name")]

    def issue_token(
        self, name: str, by: str, *, kind: str = "api", label: str = "", lifetime: timedelta | None = None
    ) -> str:
        token = f"tg_{secrets.token_urlsafe(32)}"
        with self._database.transaction():
            if not self._database.execute("SELECT 1 FROM users WHERE name = ? AND NOT disabled", name).fetchone():
                raise InputError(f"user {name!r} does not exist")
            self._database.execute(
                "INSERT INTO tokens (digest, user, kind, label, created_at, expires_at) VALUES (?, ?, ?, ?, ?, ?)",
                _digest(token),
                name,
                kind,
                label,
                stamp(),
                lifetime and stamp(now() + lifetime),
            )
            self._audit.append(by, "token_issued", name=name, kind=kind, label=label)
        return token

    def authenticate(self, token: str, kind: str = "api") -> User | None:
        row = self._database.execute(
            "SELECT name, role FROM tokens JOIN users ON user = name"
            " WHERE digest = ? AND kind = ? AND NOT disabled AND (expires_at IS NULL OR expires_at > ?)",
            _digest(token),
            kind,
            stamp(),
        ).fetchone()
        return row and User(*row)
