"""Whose doing a value is: each rule by itself, from a ledger written out."""

import pytest

from gateway.engine.writing.ledger import Sent
from gateway.links.signal_map import SignalMap
from tests.support.ledger_case import (
    AUTO,
    BUMP,
    CASCADE,
    CLOSED,
    MANUAL,
    OPENED,
    REST,
    RETUNE,
    STEP,
    Case,
)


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
