"""Whose doing a value is, and what restore makes of that: each rule by itself, from a ledger written out."""

import pytest

from gateway.engine.writing.attribution import Age, Look, account
from gateway.engine.writing.decision import AFTER_WATCHDOG, IN_USE, TRACKING, UNCLEAR, decide
from gateway.engine.writing.ledger import Change, Ledger, Sent
from gateway.links.signal_map import LoopSignals, SignalMap

AUTO, MANUAL, CASCADE = 1, 0, 2
REST = {"pv": 49, "sp": 50, "op": 40, "load": 0, "mode": AUTO, "gain": 1, "reset": 10, "owner": 7}
OPENED, CLOSED = ("mode", AUTO, MANUAL), ("mode", MANUAL, AUTO)
STEP, BUMP, RETUNE = ("sp", 50, 52), ("op", 40, 45), ("gain", 1, 2)


def signal_map(tracks):
    loop = LoopSignals("pv", "sp", "op", "load", "mode", "target", ("gain", "reset"), AUTO, MANUAL, tracks, 2, 1)
    other = LoopSignals(*(f"other {role}" for role in loop[:6]), ("other gain",), *loop[7:])
    return SignalMap((loop, other), "owner", lambda _, a, b: a == b)


def reading(values):
    """None stands for a signal that cannot be read."""
    return {signal: value for signal, value in (REST | values).items() if value is not None}


class Case:
    """A ledger, which knows a loop at rest in auto but for `known`."""

    def __init__(self, *changes, known=None, tracks=False, **fields):
        known = reading({"pv": None, "op": None, "owner": None} | (known or {}))
        self.ledger, self.signal_map = (
            Ledger([Change(*each) for each in changes], known, token=7, **fields),
            signal_map(tracks),
        )

    def sees(self, *, prompt=True, scanned=False, expired=False, unbroken=False, **values):
        look = Look(reading(values), lambda _: Age(scanned, prompt, expired), unbroken)
        return [tuple(each) for each in account(self.ledger, self.signal_map, look)]

    def decides(self, **values):
        """The writes in their order, the doubts, and the signals left alone and unread; only those that there are."""
        decision = decide(self.ledger, self.signal_map, reading(values))
        parts = {
            "writes": [(each.signal, each.new) for each in decision.free + decision.ordered],
            "doubts": {each.signal: each.why for each in decision.doubts},
            "left": decision.left_alone,
            "unread": decision.unread,
        }
        return {name: part for name, part in parts.items() if part}


@pytest.mark.parametrize(
    ("write", "shown", "value", "prompt", "by"),
    [
        *((STEP, False, value, True, "controller") for value in (49.5, 51, 52.51)),
        *((STEP, False, value, True, "unclear") for value in (49.4, 52.6)),
        *((("sp", -50, -52), False, value, True, "controller") for value in (-49.5, -52.51)),
        (("sp", -52, -50), False, -49.49, True, "controller"),
        (STEP, True, 51, False, "unclear"),
        (STEP, True, 60, True, "operator"),
        (OPENED, True, AUTO, True, "unclear"),
    ],
)
def test_another_value_on_an_open_write(write, shown, value, prompt, by):
    signal, sent = write[0], Sent(*write, answered=True, shown=shown)
    case = Case(write, known={signal: write[2] if shown else write[1]}, open=[sent])
    assert case.sees(prompt=prompt, **{signal: value}) == [(by, signal, write[2] if shown else write[1], value)]
    assert case.ledger.theirs == ({signal: value} if by == "operator" else {})
    assert case.ledger.unclear == ({signal: value} if by == "unclear" else {})
    assert sent.shown == (shown or by == "controller")


@pytest.mark.parametrize(
    ("values", "fields", "by"),
    [
        ({"gain": 1}, {}, "controller"),
        ({"gain": 3}, {}, "controller"),
        ({"gain": 3}, {"fired": True}, "unclear"),
        ({"gain": 1}, {"theirs": {"gain": 2}}, "operator"),
        ({"gain": 50}, {}, "operator"),
        ({"sp": 50}, {}, "operator"),
    ],
)
def test_only_tuning_that_is_on_its_way_back_stays_ours(values, fields, by):
    case = Case(RETUNE, ("gain", 2, 3), STEP, known={"gain": 2, "sp": 52}, **fields)
    assert [each[0] for each in case.sees(**{"gain": 2, "sp": 52} | values)] == [by]


@pytest.mark.parametrize("answered", [False, True])
def test_a_write_of_the_present_value_shows_only_by_its_answer(answered):
    sent = Sent("sp", 50, 50, answered=answered)
    assert not Case(open=[sent]).sees() and sent.shown == answered


def test_of_two_like_writes_each_must_show_by_itself():
    first, second = Sent(*STEP), Sent(*STEP)
    case = Case(STEP, open=[first, second])
    case.sees(sp=52)
    assert (first.shown, second.shown) == (False, True)
    case.ledger.known["sp"] = 50
    assert not case.sees(sp=52) and first.shown


@pytest.mark.parametrize(("restoring", "theirs"), [(False, {"sp": 60}), (True, {})])
def test_a_late_write_that_buries_an_unclear_value_shows_whose_that_was(restoring, theirs):
    case = Case(STEP, known={"sp": 60}, unclear={"sp": 60}, open=[Sent(*STEP, restoring)])
    assert not case.sees(sp=52) and (case.ledger.theirs, case.ledger.unclear) == (theirs, {})


def test_an_unclear_value_lasts_until_it_moves():
    case = Case(STEP, known={"sp": 60}, unclear={"sp": 60})
    assert not case.sees(sp=60) and case.ledger.unclear == {"sp": 60}
    assert case.sees(sp=61) and (case.ledger.theirs, case.ledger.unclear) == ({"sp": 61}, {})


def test_a_creep_in_steps_too_small_to_tell_adds_up():
    case = Case()
    case.signal_map = SignalMap(case.signal_map.loops, "owner", lambda _, a, b: abs(a - b) < 1)
    assert not case.sees(sp=50.6) and case.sees(sp=51.2) == [("operator", "sp", 50, 51.2)]


@pytest.mark.parametrize(
    ("shown", "look", "closed"),
    [
        (True, {"scanned": True}, True),
        (True, {"expired": True}, False),
        (False, {"scanned": True}, False),
        (False, {"expired": True}, True),
        (False, {"expired": True, "sp": None}, False),
    ],
)
def test_a_write_is_over_after_a_scan_or_when_it_can_no_longer_land(shown, look, closed):
    case = Case(open=[Sent(*STEP, shown=shown)])
    assert not case.sees(**look) and (not case.ledger.open) == closed


@pytest.mark.parametrize(("tracks", "moved"), [(False, ["sp", "load"]), (True, ["load"])])
def test_without_its_mode_a_loops_output_and_tracking_setpoint_mean_nothing(tracks, moved):
    case = Case(known={"op": 40}, tracks=tracks)
    assert [each[1] for each in case.sees(mode=None, op=41, sp=51, load=1)] == moved


def test_after_the_watchdog_what_still_looks_like_ours_is_unclear():
    known = {"gain": 2, "sp": 60, "load": 1}
    changes = (RETUNE, STEP, BUMP, ("load", 0, 1), ("reset", 10, 10))
    case = Case(*changes, known=known, theirs={"sp": 60}, open=[Sent("load", 0, 1)], armed=True)
    assert not case.sees(**known) and not case.sees(owner=None, **known)
    assert case.sees(owner=0, **known) == [("watchdog", "owner", 7, 0)] and case.ledger.unclear == {"gain": 2}
    assert not case.sees(owner=0, **known | {"gain": 1}) and not case.ledger.unclear


def test_a_rivals_claim_empties_the_ledger():
    case = Case(STEP, known={"sp": 52}, armed=True)
    assert case.sees(owner=8, sp=60) == [("watchdog", "owner", 7, 8)] and not case.ledger.changes


def test_the_output_is_forgotten_in_auto_and_a_tracking_setpoint_in_manual():
    case = Case(known={"op": 40}, unclear={"op": 40})
    assert not case.sees(op=41) and "op" not in case.ledger.known | case.ledger.unclear
    assert (case.ledger.handover, case.ledger.tracked) == ({"op": 41}, {})
    for case in (Case(known={"mode": MANUAL, "op": 40}, tracks=tracks) for tracks in (True, False)):
        surprises = case.sees(mode=MANUAL, sp=49) + case.sees(mode=MANUAL, sp=48)
        assert surprises == ([] if case.signal_map.loops[0].tracks else [("tracking", "sp", 50, 49)])
        assert "sp" not in case.ledger.known and (case.ledger.tracked, case.ledger.handover) == ({"sp": 50}, {"sp": 48})


@pytest.mark.parametrize(
    ("mode", "values", "found"),
    [
        (AUTO, {"sp": 49}, ["operator"]),
        (MANUAL, {"sp": 47}, ["operator"]),
        (MANUAL, {"sp": 49, "pv": None}, ["operator"]),
        (MANUAL, {"pv": 50}, []),
    ],
)
def test_only_a_setpoint_that_moves_onto_the_pv_in_manual_seems_to_track(mode, values, found):
    assert [each[0] for each in Case(known={"mode": mode, "op": 40}).sees(mode=mode, **values)] == found


@pytest.mark.parametrize(
    ("signal", "move", "unbroken", "ours"),
    [
        ("op", 2, False, True),
        ("op", -3, False, False),
        ("op", 10, True, True),
        ("op", 11, True, False),
        ("sp", 1, False, True),
        ("sp", 2, False, False),
    ],
)
def test_what_our_change_of_mode_froze_is_ours_unless_it_has_jumped(signal, move, unbroken, ours):
    switch, before = OPENED if signal == "op" else CLOSED, REST[signal]
    known = {"mode": switch[1], signal: None}
    case = Case(switch, known=known, tracks=signal == "sp", open=[Sent(*switch)], handover={signal: before})
    surprises = case.sees(unbroken=unbroken, mode=switch[2], **{signal: before + move})
    assert surprises == ([] if ours else [("unclear", signal, before, before + move)])
    assert case.ledger.known[signal] == before + move and (signal in case.ledger.unclear) != ours
    assert case.ledger.handover[signal] == before + move * ours


@pytest.mark.parametrize(
    ("switch", "fields", "found"),
    [
        (Sent(*OPENED, shown=True), {}, []),
        (Sent(*OPENED), {}, ["operator"]),
        (Sent(*CLOSED, shown=True), {}, ["operator"]),
        (Sent(*OPENED, shown=True), {"unclear": {"op": 40}}, ["operator"]),
        (Sent(*OPENED, shown=True), {"open": [Sent(*BUMP)]}, ["controller"]),
    ],
)
def test_a_frozen_output_may_move_once_more_only_while_our_switch_takes_hold(switch, fields, found):
    case = Case(OPENED, known={"mode": MANUAL, "op": 40}, handover={"op": 40}, **fields)
    case.ledger.open.append(switch)
    assert [each[0] for each in case.sees(mode=MANUAL, op=41)] == found


def test_an_output_frozen_by_the_operators_change_of_mode_is_not_listed():
    case = Case(handover={"op": 40})
    assert case.sees(mode=MANUAL) == [("operator", "mode", AUTO, MANUAL)] and case.ledger.theirs == {"mode": MANUAL}


def test_nothing_counts_as_frozen_before_the_mode_is_known():
    case = Case(known={"mode": None})
    assert not case.sees(mode=MANUAL) and "op" not in case.ledger.known


def test_an_output_frozen_by_nobody_known_is_unclear():
    case = Case(known={"mode": MANUAL}, handover={"op": 40})
    assert case.sees(mode=MANUAL) == [("unclear", "op", 40, 40)]


@pytest.mark.parametrize(("value", "theirs"), [(50, None), (49, 49)])
def test_a_setpoint_frozen_by_the_operators_change_of_mode_is_theirs_unless_it_is_the_old_one(value, theirs):
    case = Case(OPENED, known={"mode": MANUAL, "sp": None}, tracks=True, tracked={"sp": 50})
    assert len(case.sees(sp=value)) == 1 and case.ledger.theirs.get("sp") == theirs


@pytest.mark.parametrize(("value", "theirs"), [(40, {}), (33, {"op": 33})])
def test_an_output_frozen_by_the_watchdog_is_someone_elses_unless_it_is_the_old_one(value, theirs):
    case = Case(BUMP, CLOSED, fired=True)
    assert not case.sees(mode=MANUAL, op=value) and case.ledger.theirs == theirs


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


def test_a_change_is_not_joined_across_a_mark():
    ledger = Ledger([Change(*STEP)])
    assert ledger.mark() == 1
    for value in (53, 54):
        ledger.enter(Change("sp", value - 1, value), ["sp"])
    assert (ledger.was(), ledger.was(1), ledger.written(), len(ledger.changes)) == (
        {"sp": 50},
        {"sp": 52},
        {"sp": 54},
        2,
    )


def test_a_ledger_of_version_1_is_read():
    changes = [{"signal": "sp", "old": 50, "new": 52}, {"signal": "gain", "old": 1, "new": 2}]
    data = {"changes": changes, "unsettled": ["gain"], "foreign": ["load", "op"], "token": 7}
    ledger = Ledger.from_json(data, {"sp": 50, "load": 3})
    assert (ledger.known, ledger.theirs) == ({"sp": 52, "gain": 1, "load": 3}, {"load": 3, "op": 0})
    assert [(sent.signal, sent.old, sent.new) for sent in ledger.open] == [RETUNE] and ledger.armed
    assert Ledger.from_json({"token": 7}, {"sp": 50}) == Ledger(token=7)
    assert not Ledger.from_json({"changes": changes}, {}).armed


@pytest.mark.parametrize(
    ("earlier", "later", "shown"),
    [
        (Sent(*OPENED), Sent("mode", AUTO, AUTO, answered=True), False),
        (Sent(*OPENED, shown=True), Sent("mode", AUTO, AUTO, answered=True), True),
        (Sent(*OPENED), Sent(*CLOSED, answered=True), True),
    ],
)
def test_a_target_that_was_put_back_has_not_shown_while_the_mode_may_yet_pass_through_the_last(earlier, later, shown):
    Case(OPENED, open=[earlier, later]).sees()
    assert later.shown == shown


@pytest.mark.parametrize(
    ("tracks", "sent", "values", "by"),
    [
        (True, [Sent(*OPENED)], {"sp": 48.1}, "unclear"),
        (True, [Sent(*OPENED)], {"sp": 47.9}, "operator"),
        (True, [Sent(*OPENED)], {"sp": 48.1, "pv": None}, "operator"),
        (True, [Sent(*OPENED)], {"load": 48.1}, "operator"),
        (True, [Sent(*OPENED, shown=True)], {"sp": 48.1}, "operator"),
        (True, [Sent("mode", AUTO, CASCADE)], {"sp": 48.1}, "operator"),
        (True, [Sent(*OPENED), Sent("sp", 50, 48)], {"sp": 48.5}, "controller"),
        (False, [Sent(*OPENED)], {"sp": 48.1}, "operator"),
    ],
)
def test_a_setpoint_near_the_pv_may_have_tracked_while_a_late_write_took_the_loop_through_manual(
    tracks, sent, values, by
):
    case = Case(OPENED, tracks=tracks, open=sent)
    assert [each[0] for each in case.sees(**values)] == [by]
    assert case.ledger.tracked == ({"sp": 50} if by == "unclear" else {})
