"""What restore makes of a ledger and a reading: each rule by itself."""

import pytest

from gateway.engine.writing.decision import AFTER_WATCHDOG, IN_USE, TRACKING, UNCLEAR
from tests.support.ledger_case import (
    AUTO,
    BUMP,
    CASCADE,
    CLOSED,
    MANUAL,
    OPENED,
    RETUNE,
    STEP,
    Case,
)

RELAY, COMMISSIONED = (OPENED, BUMP, RETUNE), (BUMP, RETUNE, CLOSED)
IN_RELAY = {"mode": MANUAL, "op": 45, "gain": 2}
UNTUNE = ("gain", 1)
DECISIONS = {
    "nothing written": (Case(), {"mode": None, "sp": 60}, {}),
    "buried": (Case(STEP, theirs={"sp": 60}), {"sp": 52}, {"writes": [("sp", 60)], "left": {"sp"}}),
    "buried tuning": (Case(RETUNE, theirs={"gain": 5}), {"gain": 2}, {"writes": [("gain", 5)], "left": {"gain"}}),
    "buried twice": (
        Case(RETUNE, ("gain", 2, 3), theirs={"gain": 5}),
        {"gain": 3},
        {"writes": [("gain", 5)], "left": {"gain"}},
    ),
    "unclear": (Case(STEP, unclear={"sp": 60}), {"sp": 60}, {"doubts": {"sp": UNCLEAR}}),
    "missed": (Case(STEP, unclear={"sp": 52}, fired=True), {"sp": 52}, {"doubts": {"sp": AFTER_WATCHDOG}}),
    "unread load": (Case(RETUNE, ("load", 0, 1)), {"gain": 2, "load": None}, {"writes": [UNTUNE], "unread": ["load"]}),
    "unread output": (Case(OPENED), {"mode": MANUAL, "op": None}, {"unread": ["op"]}),
    "unread mode": (Case(*RELAY), IN_RELAY | {"mode": None}, {"writes": [UNTUNE], "unread": ["mode"]}),
    "relay": (Case(*RELAY), IN_RELAY, {"writes": [("op", 40), UNTUNE, ("mode", AUTO)]}),
    "relay, long ago": (Case(OPENED, stale=True), {"mode": MANUAL}, {"writes": [("mode", AUTO)]}),
    "relay, closed again": (Case(*RELAY, CLOSED), {"op": 47, "gain": 2}, {"writes": [UNTUNE]}),
    "valve by hand": (
        Case(*RELAY, theirs={"op": 0}),
        IN_RELAY | {"op": 0},
        {"writes": [UNTUNE], "left": {"op", "mode"}},
    ),
    "valve by hand, buried": (Case(BUMP, theirs={"op": 0}), IN_RELAY, {"writes": [("op", 0)], "left": {"op"}}),
    "valve by hand, then closed": (
        Case(*COMMISSIONED, theirs={"op": 0}),
        {},
        {"writes": [("mode", MANUAL)], "left": {"op"}},
    ),
    "valve unclear": (
        Case(*RELAY, unclear={"op": 45}),
        IN_RELAY,
        {"writes": [UNTUNE], "doubts": {"op": UNCLEAR, "mode": UNCLEAR}},
    ),
    "valve unclear, never written": (
        Case(OPENED, unclear={"op": 45}),
        IN_RELAY,
        {"doubts": {"op": UNCLEAR, "mode": UNCLEAR}},
    ),
    "valve missed": (Case(BUMP, unclear={"op": 45}, fired=True), IN_RELAY, {"doubts": {"op": AFTER_WATCHDOG}}),
    "valve unclear, but as it was": (
        Case(OPENED, BUMP, unclear={"op": 40}),
        {"mode": MANUAL},
        {"writes": [("mode", AUTO)]},
    ),
    "valve unclear, but in auto": (Case(BUMP, CLOSED, unclear={"op": 45}), {"op": 45}, {"writes": [("mode", MANUAL)]}),
    "valve late": (Case(BUMP, fired=True), IN_RELAY, {"doubts": {"op": AFTER_WATCHDOG}}),
    "opened by hand": (Case(BUMP, CLOSED, theirs={"mode": MANUAL}), IN_RELAY, {"left": {"mode"}}),
    "opened by someone": (Case(OPENED, BUMP, unclear={"mode": MANUAL}), IN_RELAY, {"doubts": {"mode": UNCLEAR}}),
    "opened late": (Case(*RELAY, fired=True), IN_RELAY, {"writes": [UNTUNE], "doubts": {"mode": AFTER_WATCHDOG}}),
    "commissioned": (Case(*COMMISSIONED), {"gain": 2, "op": 47}, {"writes": [("mode", MANUAL), UNTUNE]}),
    "not yet closed": (Case(BUMP, RETUNE, stale=True), IN_RELAY, {"writes": [("op", 40), UNTUNE]}),
    "closed late": (
        Case(*COMMISSIONED, fired=True),
        {"gain": 2},
        {"doubts": {"mode": AFTER_WATCHDOG, "gain": IN_USE}},
    ),
    "closed late, over the operator": (
        Case(OPENED, RETUNE, CLOSED, theirs={"mode": MANUAL}, fired=True),
        {"gain": 2},
        {"writes": [UNTUNE], "doubts": {"mode": AFTER_WATCHDOG}, "left": {"mode"}},
    ),
    "opened late, over the operator": (
        Case(RETUNE, CLOSED, OPENED, theirs={"mode": AUTO}, fired=True),
        {"gain": 2, "mode": MANUAL},
        {"writes": [UNTUNE], "doubts": {"mode": AFTER_WATCHDOG}, "left": {"mode"}},
    ),
    "closed long ago": (Case(*COMMISSIONED, stale=True), {"gain": 2}, {"doubts": {"mode": IN_USE, "gain": IN_USE}}),
    "closed and used": (
        Case(BUMP, CLOSED, theirs={"sp": 60}),
        {"sp": 60},
        {"doubts": {"mode": IN_USE}, "left": {"sp"}},
    ),
    "closed by hand": (
        Case(*COMMISSIONED, theirs={"mode": AUTO}, stale=True),
        {"gain": 2},
        {"doubts": {"gain": IN_USE}, "left": {"mode"}},
    ),
    "target ours": (Case(OPENED, fired=True, stale=True), {"target": MANUAL}, {"writes": [("mode", AUTO)]}),
    "target ours, in manual": (
        Case(CLOSED, stale=True),
        {"mode": MANUAL, "target": AUTO},
        {"writes": [("mode", MANUAL)]},
    ),
    "target back": (Case(OPENED, CLOSED), {"target": AUTO}, {}),
    "target not ours": (Case(OPENED, RETUNE), {"target": CASCADE}, {}),
    "target theirs": (Case(OPENED, theirs={"mode": AUTO}), {"target": MANUAL}, {"left": {"mode"}}),
    "target under a doubt": (
        Case(OPENED, unclear={"mode": CASCADE}),
        {"mode": CASCADE, "target": MANUAL},
        {"doubts": {"mode": UNCLEAR}},
    ),
    "setpoint in manual": (Case(STEP), {"mode": MANUAL, "sp": 52}, {"writes": [("sp", 50)]}),
    "tracking in manual": (Case(STEP, OPENED, tracks=True), {"mode": MANUAL, "sp": 49}, {"writes": [("mode", AUTO)]}),
    "seen to track": (Case(OPENED, tracked={"sp": 50}), {"mode": MANUAL, "sp": 49}, {"writes": [("mode", AUTO)]}),
    "tracked, closed late": (
        Case(CLOSED, tracked={"sp": 50}, fired=True),
        {"sp": 49},
        {"doubts": {"mode": AFTER_WATCHDOG, "sp": AFTER_WATCHDOG}},
    ),
    "tracked, closed late, unmoved": (
        Case(CLOSED, tracked={"sp": 50}, fired=True),
        {},
        {"doubts": {"mode": AFTER_WATCHDOG}},
    ),
    "tracked, closed long ago": (
        Case(CLOSED, tracked={"sp": 50}, stale=True),
        {"sp": 49},
        {"writes": [("sp", 50)], "doubts": {"mode": IN_USE}},
    ),
    "tracked, after the watchdog": (Case(tracked={"sp": 50}, fired=True), {"sp": 49}, {"writes": [("sp", 50)]}),
    "tracking under a doubt": (
        Case(OPENED, tracked={"sp": 50}, unclear={"mode": MANUAL}),
        {"mode": MANUAL, "sp": 49},
        {"doubts": {"mode": UNCLEAR, "sp": TRACKING}},
    ),
    "tracking under a doubt, unread": (
        Case(OPENED, tracked={"sp": 50}, unclear={"mode": MANUAL}),
        {"mode": MANUAL, "sp": None},
        {"doubts": {"mode": UNCLEAR}},
    ),
    "tracking under a doubt, from manual": (
        Case(CLOSED, tracked={"sp": 50}, unclear={"mode": CASCADE}),
        {"mode": CASCADE, "sp": 49},
        {"doubts": {"mode": UNCLEAR}},
    ),
    "half way back": (
        Case(RETUNE, ("reset", 10, 3), ("gain", 2, 3)),
        {"gain": 2, "reset": 3},
        {"writes": [("reset", 10), UNTUNE]},
    ),
    "all the way back": (
        Case(RETUNE, ("reset", 10, 3), ("gain", 2, 3)),
        {"gain": 3, "reset": 3},
        {"writes": [("gain", 2), ("reset", 10), UNTUNE]},
    ),
}


@pytest.mark.parametrize("name", DECISIONS)
def test_the_decision(name):
    case, values, expected = DECISIONS[name]
    assert case.decides(**values) == expected


@pytest.mark.parametrize(("now", "way"), [(2, [1]), (2.5, [1]), (4, [3, 2.5, 1])])
def test_tuning_never_goes_forwards_on_its_way_back(now, way):
    case = Case(RETUNE, ("gain", 2.5, 3), ("gain", 3, 4))
    assert case.decides(gain=now) == {"writes": [("gain", value) for value in way]}
