"""Named users and their tokens. Only the hashes of passwords and tokens are stored."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal, get_args

from gateway.errors import InputError
from gateway.store.audit import AuditLog
from gateway.store.database import Database, now, stamp

Role = Literal["viewer", "engineer", "operator"]
ROLES: tuple[Role, ...] = get_args(Role)
Kind = Literal["api", "login", "link"]
"""A token serves programs, or is a browser's cookie, or can be traded once for such a cookie."""
LOGIN_LIFETIME = timedelta(hours=12)
GATEWAY = "tunegate"
"""The actor of what the daemon does by itself."""


@dataclass(frozen=True)
class User:
    name: str
    role: Role


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _require_plain(what: str, text: str) -> None:
    if not text.isprintable() or len(text) > 80:
        raise InputError(f"{what} {text!r}: needs at most 80 printable characters")


class Accounts:
    def __init__(self, database: Database, audit: AuditLog) -> None:
        self._database, self._audit = database, audit

    def add(self, name: str, role: str, by: str, password_hash: str | None = None) -> None:
        """Without a password the user can act only by token."""
        _require_plain("user name", name)
        if not name or name != name.strip() or name == GATEWAY or name.partition(":")[0] == "local":
            raise InputError(f"user name {name!r}: cannot be empty, {GATEWAY} or local, or have a space at an end")
        if role not in ROLES:
            raise InputError(f"role {role!r}: must be one of {', '.join(ROLES)}")
        with self._database.transaction():
            statement = "INSERT OR IGNORE INTO users (name, role, password_hash) VALUES (?, ?, ?)"
            if not self._database.execute(statement, name, role, password_hash).rowcount:
                raise InputError(f"user {name!r} exists already")
            self._audit.append(by, "user_added", name=name, role=role)

    def users(self) -> list[dict[str, Any]]:
        query = "SELECT name, role, disabled, password_hash IS NOT NULL AS has_password FROM users ORDER BY name"
        return [dict(row) for row in self._database.execute(query)]

    def password_hash(self, name: str) -> str | None:
        """None for anyone who cannot log in."""
        if not name.isprintable():
            return None
        row = self._database.execute("SELECT password_hash FROM users WHERE name = ? AND NOT disabled", name).fetchone()
        return row and row[0]

    def set_password(self, name: str, password_hash: str, by: str) -> None:
        """Ends the user's logins. API tokens stay."""
        with self._database.transaction():
            self._require_active(name)
            self._database.execute("UPDATE users SET password_hash = ? WHERE name = ?", password_hash, name)
            self._audit.append(by, "password_set", name=name)
            self._revoke(by, "user = ? AND kind != 'api'", name)

    def disable(self, name: str, by: str) -> None:
        """The name stays taken, so that it means one person throughout the audit log."""
        with self._database.transaction():
            self._require_active(name)
            self._database.execute("UPDATE users SET disabled = 1 WHERE name = ?", name)
            self._audit.append(by, "user_disabled", name=name)
            self._revoke(by, "user = ?", name)

    def issue_token(
        self, name: str, by: str, *, kind: Kind = "api", label: str = "", lifetime: timedelta | None = None
    ) -> str:
        _require_plain("label", label)
        token, expiry = f"tg_{secrets.token_urlsafe(32)}", None if lifetime is None else stamp(now() + lifetime)
        with self._database.transaction():
            self._require_active(name)
            self._database.execute("DELETE FROM tokens WHERE expires_at <= ?", stamp())
            statement = "INSERT INTO tokens (digest, user, kind, label, created_at, expires_at) VALUES (?,?,?,?,?,?)"
            number = self._database.execute(statement, _digest(token), name, kind, label, stamp(), expiry).lastrowid
            event = "logged_in" if kind == "login" else "token_issued"
            self._audit.append(by, event, id=number, name=name, kind=kind, label=label, expires_at=expiry)
        return token

    def tokens(self) -> list[dict[str, Any]]:
        """Those that still work, logins included."""
        rows = self._database.execute(
            "SELECT id, user, kind, label, created_at, expires_at FROM tokens"
            " WHERE expires_at IS NULL OR expires_at > ? ORDER BY id",
            stamp(),
        )
        return [dict(row) for row in rows]

    def revoke(self, number: int, by: str) -> None:
        if not (0 < number < 2**62 and self._revoke(by, "id = ?", number)):
            raise InputError(f"there is no token {number}; see `tunegate token list`")

    def revoke_labelled(self, label: str, by: str) -> None:
        self._revoke(by, "label = ?", label)

    def authenticate(self, token: str, kind: Kind = "api") -> User | None:
        row = self._database.execute(
            "SELECT name, role FROM tokens JOIN users ON user = name"
            " WHERE digest = ? AND kind = ? AND NOT disabled AND (expires_at IS NULL OR expires_at > ?)",
            _digest(token),
            kind,
            stamp(),
        ).fetchone()
        return row and User(*row)

    def log_in(self, name: str, label: str) -> str:
        """The cookie for a user who has proved who they are."""
        return self.issue_token(name, name, kind="login", label=label, lifetime=LOGIN_LIFETIME)

    def redeem(self, link: str) -> str | None:
        """Trades a one-time link for a cookie with the same label."""
        if not (user := self.authenticate(link, "link")):
            return None
        with self._database.transaction():
            used = self._database.execute("DELETE FROM tokens WHERE digest = ? RETURNING label", _digest(link))
            rows = used.fetchall()
            return self.log_in(user.name, rows[0]["label"]) if rows else None

    def log_out(self, cookie: str, by: str) -> None:
        self._revoke(by, "digest = ? AND kind = 'login'", _digest(cookie), event="logged_out")

    def _revoke(self, by: str, condition: str, value: str | int, event: str = "token_revoked") -> bool:
        with self._database.transaction():
            statement = f"DELETE FROM tokens WHERE {condition} RETURNING id, user AS name, kind"
            rows = self._database.execute(statement, value).fetchall()
            for row in rows:
                self._audit.append(by, event, **row)
        return bool(rows)

    def _require_active(self, name: str) -> None:
        _require_plain("user name", name)
        row = self._database.execute("SELECT disabled FROM users WHERE name = ?", name).fetchone()
        if not row or row["disabled"]:
            raise InputError(f"user {name!r} {'is disabled' if row else 'does not exist'}")
