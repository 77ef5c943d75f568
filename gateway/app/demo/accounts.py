"""The demo's accounts. They have no password, and their tokens end with the demo."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from gateway.app.state_folder import local_actor
from gateway.errors import InputError
from gateway.store.store import Store

ENGINEER, OPERATOR = "demo-engineer", "demo"
"""One plans and the other approves, as the two-person rule may demand."""
LIFETIME = timedelta(days=1)
"""For the tokens of a demo that was killed before it could revoke them."""


@dataclass(frozen=True)
class DemoTokens:
    engineer: str
    operator: str
    link: str


@contextmanager
def demo_tokens(store: Store) -> Iterator[DemoTokens]:
    accounts, label, by = store.accounts, f"demo {secrets.token_hex(4)}", local_actor()
    remedy = "give the demo a folder of its own with --state"
    for record in store.sessions.find():
        if not record.plan.get("simulated"):
            raise InputError(f"{store.database.path}: unit {record.unit} in it has no simulator; {remedy}")
    known = {user["name"]: user for user in accounts.users()}
    with store.database.transaction():
        for name, role in ((ENGINEER, "engineer"), (OPERATOR, "operator")):
            if not (user := known.get(name)):
                accounts.add(name, role, by)
            elif user["disabled"] or user["has_password"] or user["role"] != role:
                raise InputError(f"{store.database.path}: user {name} in it is disabled or someone else; {remedy}")
        issue = partial(accounts.issue_token, by=by, label=label, lifetime=LIFETIME)
        tokens = DemoTokens(issue(ENGINEER), issue(OPERATOR), issue(OPERATOR, kind="link"))
    try:
        yield tokens
    finally:
        accounts.revoke_labelled(label, by)
