"""Every state of a session, and every move between them."""

from enum import StrEnum


class State(StrEnum):
    PLANNED = "planned"
    EXPIRED = "expired"
    REJECTED = "rejected"
    RUNNING = "running"
    RESTORING = "restoring"
    ABORTED = "aborted"
    UNCHANGED = "unchanged"
    PROPOSED = "proposed"
    APPLYING = "applying"
    APPLIED = "applied"
    ROLLING_BACK = "rolling_back"
    ROLLED_BACK = "rolled_back"


MOVES: dict[State, set[State]] = {
    State.PLANNED: {State.RUNNING, State.REJECTED, State.EXPIRED},
    State.RUNNING: {State.RESTORING, State.ABORTED},
    State.RESTORING: {State.PROPOSED, State.UNCHANGED, State.ABORTED},
    State.PROPOSED: {State.APPLYING, State.REJECTED},
    State.APPLYING: {State.APPLIED, State.PROPOSED},
    State.APPLIED: {State.ROLLING_BACK},
    State.ROLLING_BACK: {State.ROLLED_BACK, State.APPLIED},
}

AFTER_UNDO: dict[State, State] = {
    State.RUNNING: State.ABORTED,
    State.RESTORING: State.ABORTED,
    State.APPLYING: State.PROPOSED,
    State.ROLLING_BACK: State.APPLIED,
}
"""The states in which the plant may hold the gateway's writes, and where each leads once they are undone."""

OUTCOMES: dict[State, str] = {
    State.PROPOSED: "proposed",
    State.APPLIED: "applied",
    State.UNCHANGED: "unchanged",
    State.REJECTED: "unchanged",
    State.ROLLED_BACK: "unchanged",
    State.EXPIRED: "aborted",
    State.ABORTED: "aborted",
}
