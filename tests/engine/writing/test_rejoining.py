"""A cascade's part in attribution and in the decision to restore, case by case. The setpoint is 2 · output + 10."""

from dataclasses import replace

import pytest

from gateway.engine.writing.attribution import Age, Look, account
from gateway.engine.writing.cascades import bumpless, follow_open_cascades, held_as_manual, out_of_order
from gateway.engine.writing.decision import decide
from gateway.engine.writing.ledger import Change, Ledger, Sent
from gateway.links.signal_map import CascadeSignals, LoopSignals, SignalMap

MANUAL, AUTO, CASCADE, INITIALISING = 0, 1, 2, 9
ROLES = ("pv", "sp", "op", "load", "mode", "target")
HELD = {"mode": CASCADE, "sp": 50, "op": 40, "pv": 49, "outer mode": MANUAL, "outer op": 19, "outer load": 1}
OPEN = HELD | {"mode": AUTO}
STEPPED, TRACKED = OPEN | {"sp": 54}, OPEN | {"mode": MANUAL}
OPENING = [Change("outer mode", AUTO, MANUAL), Change("mode", CASCADE, AUTO), Change("sp", 47, 54)]


def layout(tracks=False, drift=1):
    """The outer loop is listed first."""
    outer = LoopSignals(*(f"outer {role}" for role in ROLES), ("outer gain",), AUTO, MANUAL, False, 2, 1)
    inner = LoopSignals(*ROLES, (), AUTO, MANUAL, tracks, 2, drift)
    cascade = CascadeSignals(outer, inner, CASCADE, INITIALISING, 2.0, 10.0)
    return SignalMap((outer, inner), "owner", lambda _, a, b: a == b, (cascade,))


def without(values, *signals):
    return {signal: value for signal, value in values.items() if signal not in signals}


BACK, CLOSED = [("sp", 54, 50)], [("outer mode", MANUAL, AUTO)]
BOTH = ["mode", "outer mode"]
DECISIONS = {
    "stepped": (STEPPED, {}, BACK, [], []),
    "aligned": (OPEN, {}, [("mode", AUTO, CASCADE)], [], []),
    "followed": (STEPPED | {"outer op": 21}, {}, [("mode", AUTO, CASCADE)], [], []),
    "rejoined": (HELD, {}, CLOSED, [], []),
    "closed": (HELD | {"outer mode": AUTO}, {}, [], [], []),
    "in manual": (STEPPED | {"mode": MANUAL}, {}, [("mode", MANUAL, AUTO)], [], []),
    "their manual": (HELD | {"mode": MANUAL, "sp": 47}, {"theirs": {"mode": MANUAL}}, [], ["outer mode"], []),
    "their setpoint": (STEPPED, {"theirs": {"sp": 54}}, [], BOTH, []),
    "their output": (STEPPED, {"theirs": {"outer op": 19}}, [("sp", 54, 47)], ["mode"], []),
    "their output, aligned": (OPEN, {"theirs": {"outer op": 19}}, [("sp", 50, 47)], ["mode"], []),
    "their mode, in manual": (TRACKED, {"theirs": {"mode": CASCADE}}, [("sp", 50, 47)], BOTH, []),
    "unclear outer mode": (OPEN | {"sp": 47}, {"unclear": {"outer mode": MANUAL}}, [], BOTH, []),
    "outer in auto": (OPEN | {"sp": 47, "outer mode": AUTO}, {}, [], ["mode"], []),
    "their cascade": (HELD, {"theirs": {"mode": CASCADE}}, CLOSED, [], []),
    "setpoint settling": (OPEN, {"open": [Sent("sp", 54, 50)]}, [], [], []),
    "load settling": (OPEN, {"open": [Sent("outer load", 2, 1)]}, [], [], []),
    "opening may land": (HELD, {"open": [Sent("mode", CASCADE, AUTO)]}, [], [], []),
    "setpoint unread": (without(OPEN, "sp"), {}, [], [], ["sp"]),
    "outer mode unread": (without(OPEN, "outer mode"), {}, [], [], ["outer mode"] * 2),
    "load unread": (without(OPEN, "outer load"), {"known": OPEN}, [], [], ["outer load"]),
    "no load": (without(OPEN, "outer load"), {}, [("sp", 50, 48)], [], []),
    "inner mode unread": (without(HELD, "mode") | {"sp": 47}, {"changes": OPENING[:1]}, [], [], ["mode"]),
}


@pytest.mark.parametrize(("now", "ledger", "writes", "doubts", "unread"), DECISIONS.values(), ids=DECISIONS)
def test_the_next_step_back(now, ledger, writes, doubts, unread):
    decision = decide(Ledger(**{"changes": OPENING} | ledger), layout(), now)
    assert decision.free + decision.ordered == [Change(*each) for each in writes]
    assert ([each.signal for each in decision.doubts], decision.unread) == (doubts, unread)


def test_unwinding_to_an_open_cascade_stops_the_outer_loop_first():
    ledger = Ledger([Change("mode", MANUAL, CASCADE), Change("outer mode", MANUAL, AUTO)])
    writes = decide(ledger, layout(), HELD | {"outer mode": AUTO}).ordered
    assert writes == [Change("outer mode", AUTO, MANUAL), Change("mode", CASCADE, MANUAL)]


READINGS = {
    "fed setpoint": (without(HELD, "sp"), {}, HELD | {"sp": 51}, []),
    "output while closed": (without(HELD, "sp"), {}, HELD | {"outer op": 21, "sp": 54}, ["outer op"]),
    "output follows": (STEPPED, {}, STEPPED | {"outer op": 21.5}, []),
    "output strays": (STEPPED, {}, STEPPED | {"outer op": 21.6}, ["outer op"]),
    "output follows late": (OPEN, {"open": [Sent("sp", 46, 50, shown=True)]}, OPEN | {"outer op": 17}, []),
    "output follows them": (OPEN, {}, STEPPED | {"outer op": 21}, ["sp"]),
    "their output": (STEPPED, {"theirs": {"outer op": 19}}, STEPPED | {"outer op": 21}, ["outer op"]),
    "unclear output": (STEPPED, {"unclear": {"outer op": 19}}, STEPPED | {"outer op": 21}, ["outer op"]),
    "output follows a PV": (without(TRACKED, "sp"), {"tracked": {"sp": 50}}, TRACKED | {"outer op": 30}, []),
    "output beside manual": (TRACKED, {}, TRACKED | {"outer op": 30}, ["outer op"]),
    "output strays below": (STEPPED, {}, STEPPED | {"outer op": 20.4}, ["outer op"]),
    "output follows early": (OPEN, {"open": [Sent("sp", 50, 54)]}, OPEN | {"outer op": 21}, []),
    "output unread": (OPEN, {}, without(OPEN, "outer op"), []),
    "output follows as it opens": (
        without(HELD, "sp"),
        {"open": [Sent("mode", CASCADE, AUTO)], "handover": {"sp": 50}},
        OPEN | {"outer op": 19.2},
        [],
    ),
    "output follows as it closes": (OPEN, {"open": [Sent("mode", AUTO, CASCADE)]}, HELD | {"outer op": 19.2}, []),
    "output after tracking": (OPEN, {"tracked": {"sp": 50}}, OPEN | {"outer op": 30}, ["outer op"]),
    "setpoint in manual": (TRACKED, {}, TRACKED | {"sp": 54}, ["sp"]),
    "mode unread": (OPEN, {}, without(STEPPED, "mode"), []),
}


@pytest.mark.parametrize(("known", "ledger", "values", "surprises"), READINGS.values(), ids=READINGS)
def test_what_moves_by_itself_is_no_surprise(known, ledger, values, surprises):
    look = Look(values, lambda _: Age(False, False, False), True)
    found = account(Ledger(known=dict(known), **ledger), layout(), look)
    assert [each.signal for each in found] == surprises


def test_a_setpoint_that_is_handed_to_the_outer_loop_is_forgotten():
    ledger = Ledger(known=dict(OPEN), open=[Sent("mode", AUTO, CASCADE)], tracked={"sp": 47})
    assert account(ledger, layout(tracks=True), Look(HELD, lambda _: Age(False, True, False), True)) == []
    assert "sp" not in ledger.known | ledger.tracked


def test_only_the_outer_blocks_own_code_counts_as_manual():
    assert held_as_manual(layout(), OPEN | {"outer mode": INITIALISING}) == OPEN
    assert held_as_manual(layout(), OPEN | {"outer mode": AUTO})["outer mode"] == AUTO
    plain = replace(layout(), cascades=(layout().cascades[0]._replace(initialising=None),))
    assert "outer mode" not in held_as_manual(plain, without(OPEN, "outer mode"))


def test_a_tenth_of_the_drift_is_no_bump():
    fine = layout(drift=2)
    coarse = replace(fine, same=lambda _, a, b: abs(a - b) < 0.5)
    for signal_map, sp, smooth in (
        (fine, 49.81, True),
        (fine, 49.79, False),
        (fine, 50.21, False),
        (coarse, 50.4, True),
    ):
        assert bumpless(*signal_map.cascades, signal_map, OPEN | {"sp": sp}) == smooth


@pytest.mark.parametrize(
    ("values", "signal", "code", "why"),
    [
        (OPEN, "outer mode", AUTO, "wind up"),
        (HELD, "outer mode", AUTO, None),
        (TRACKED, "mode", AUTO, None),
        (OPEN | {"outer mode": AUTO}, "outer mode", MANUAL, None),
        (HELD | {"outer mode": AUTO}, "mode", AUTO, "manual first"),
        (OPEN | {"outer mode": AUTO}, "mode", CASCADE, "manual first"),
        (OPEN | {"outer mode": AUTO}, "mode", MANUAL, None),
        (STEPPED | {"outer mode": AUTO}, "op", CASCADE, None),
        (STEPPED, "mode", CASCADE, "would bump"),
        (STEPPED, "mode", MANUAL, None),
        (OPEN, "mode", CASCADE, None),
    ],
)
def test_modes_change_in_one_order(values, signal, code, why):
    found = out_of_order(layout(), values, signal, code)
    assert why in found if why else found is None


def test_an_outer_loop_that_was_in_manual_is_stopped_while_the_cascade_is_open():
    writes = decide(Ledger([Change("outer mode", MANUAL, AUTO)]), layout(), OPEN | {"outer mode": AUTO}).ordered
    assert writes == [Change("outer mode", AUTO, MANUAL)]


def test_a_held_outer_loop_gets_its_settings_back_before_the_cascade_closes():
    writes = decide(Ledger([*OPENING, Change("outer gain", 1, 2)]), layout(), OPEN | {"outer gain": 2}).ordered
    assert writes == [Change("outer gain", 2, 1), Change("mode", AUTO, CASCADE)]


def test_loops_side_by_side_go_to_manual_in_their_order():
    ledger = Ledger([Change("mode", MANUAL, AUTO), Change("outer mode", MANUAL, AUTO)])
    writes = decide(ledger, replace(layout(), cascades=()), OPEN | {"outer mode": AUTO}).ordered
    assert [each.signal for each in writes] == ["outer mode", "mode"]


def test_the_setpoint_that_an_opening_froze_becomes_known():
    ledger = Ledger(known=without(HELD, "sp"), open=[Sent("mode", CASCADE, AUTO)], handover={"sp": 50})
    assert account(ledger, layout(), Look(OPEN, lambda _: Age(False, True, False), True)) == []
    assert ledger.known["sp"] == 50


def test_an_outer_output_is_not_known_while_its_loop_moves_it():
    ledger = Ledger(known=without(OPEN, "outer op", "outer mode"))
    follow_open_cascades(ledger, layout(), OPEN)
    assert "outer op" not in ledger.known


def test_an_output_may_follow_a_declared_tracking_setpoint_from_the_first_reading_in_manual():
    ledger = Ledger(known=dict(OPEN))
    follow_open_cascades(ledger, layout(tracks=True), TRACKED | {"outer op": 30})
    assert ledger.known["outer op"] == 30
