"""Every short history of one loop, through the attribution and the decision alone.

A history is: some of a script's writes, a fate for the last one, a blind spell in which the watchdog and an operator
may each act, and then a restore.
"""

from functools import cache
from itertools import compress, product

import pytest

from gateway.engine.writing.attribution import Age, Look, account
from gateway.engine.writing.decision import decide
from gateway.engine.writing.ledger import Change, Ledger, Sent
from gateway.links.signal_map import LoopSignals, SignalMap

AUTO, MANUAL, CASCADE, TOKEN = 1.0, 0.0, 2.0, 7.0
START = {"pv": 50.0, "sp": 50.0, "op": 40.0, "load": 0.0, "gain": 1.0, "reset": 10.0, "owner": 0.0}
RETUNE = [("gain", 2.0), ("reset", 8.0), ("gain", 3.0)]
SCRIPTS = {
    "trial": (AUTO, [*RETUNE, ("sp", 52.0), ("load", 1.0), ("sp", 50.0), ("sp", 53.0)]),
    "relay": (AUTO, [("mode", MANUAL), ("op", 45.0), ("op", 37.0), *RETUNE, ("mode", AUTO)]),
    "commissioning": (MANUAL, [("op", 45.0), ("op", 37.0), *RETUNE, ("mode", AUTO), ("sp", 52.0)]),
}
FATES = ("settled", "landed", "lost", "late")
OPERATORS = [
    {},
    {"sp": 85.0},
    {"gain": 0.33},
    {"gain": 1.7},
    {"mode": CASCADE},
    {"mode": AUTO},
    {"mode": AUTO, "sp": 85.0},
    {"mode": MANUAL, "op": 0.0},
]


class World:
    def __init__(self, mode, *, tracks=False, watchdog=False):
        loop = LoopSignals("pv", "sp", "op", "load", "mode", "target", ("gain", "reset"), AUTO, MANUAL, tracks, 2, 1)
        self.signal_map, self.tracks = SignalMap((loop,), "owner", lambda _, a, b: a == b), tracks
        self.plant = START | {"mode": mode, "owner": TOKEN * watchdog}
        self.original, self.restoring = dict(self.plant), []
        still = ["mode", "load", "gain", "reset"] + ["op"] * (mode == MANUAL) + ["sp"] * (mode == AUTO or not tracks)
        self.ledger = Ledger(known={signal: self.plant[signal] for signal in still})
        self.ledger.tracked = {} if "sp" in still else {"sp": START["sp"]}
        self.ledger.token, self.ledger.armed = int(TOKEN * watchdog), watchdog
        self.look()

    def set(self, signal, value):
        manual = self.plant["mode"] == MANUAL
        if not ((signal == "op" and not manual) or (signal == "sp" and manual and self.tracks)):
            self.plant[signal] = value

    def scan(self):
        self.plant["pv"] += 0.125
        if self.plant["mode"] != MANUAL:
            self.plant["op"] += 0.25
        elif self.tracks:
            self.plant["sp"] = self.plant["pv"]

    def look(self, *, scanned=False, prompt=True, expired=False):
        return account(
            self.ledger, self.signal_map, Look(dict(self.plant), lambda _: Age(scanned, prompt, expired), prompt)
        )

    def intend(self, signal, value):
        self.ledger.open.append(Sent(signal, self.ledger.known[signal], value))
        return self.ledger.open[-1]

    def land(self, sent):
        self.set(sent.signal, sent.new)
        sent.answered = True
        surprises = self.look()
        self.scan()
        return surprises + self.look(scanned=True)

    def change(self, signal, value):
        self.ledger.enter(
            Change(signal, self.ledger.known[signal], value), ["op"] if signal == "op" else ["sp", "load"]
        )
        return self.intend(signal, value)

    def fire(self):
        for signal in ("gain", "reset", "load", "mode", "op", "sp"):
            self.set(signal, self.original[signal])
        self.plant["owner"] = 0.0

    def restore(self, **look):
        self.look(prompt=False, **look)
        for _ in range(12):
            decision = decide(self.ledger, self.signal_map, self.plant)
            if not (writes := decision.free + decision.ordered):
                return decision
            self.restoring.append((writes[0], dict(self.plant)))
            assert not self.land(self.intend(writes[0].signal, writes[0].new))
        raise AssertionError(f"restore does not end: {self.restoring}")


def histories():
    for name, (_, writes) in SCRIPTS.items():
        for rest in product(range(1, len(writes) + 1), FATES, (False, True), (False, True), OPERATORS):
            # Nothing can tell a write that is still on its way from an operator who does just the same.
            if rest[1] not in ("late", "lost") or writes[rest[0] - 1] not in rest[-1].items():
                yield name, *rest[:-1], tuple(rest[-1].items())


@cache
def played(name, count, fate, tracks, watchdog, operator):
    mode, writes = SCRIPTS[name]
    world = World(mode, tracks=tracks, watchdog=watchdog)
    for write in writes[: count - 1]:
        assert not world.land(world.change(*write))
    last = world.change(*writes[count - 1])
    if fate == "settled":
        assert not world.land(last)
    elif fate == "landed":
        world.set(last.signal, last.new)
    world.ledger = Ledger.from_json(world.ledger.to_json(), {})
    world.scan()
    if watchdog:
        world.fire()
    before = dict(world.plant)
    for write in operator:
        world.set(*write)
    theirs = {signal: world.plant[signal] for signal, _ in operator if world.plant[signal] != before[signal]}
    world.scan()
    if fate == "late":
        world.restore()
        world.set(last.signal, last.new)
    return world, theirs, world.restore(expired=True), last


def stays_put(world, signal):
    manual = world.plant["mode"] == MANUAL
    return not ((signal == "op" and not manual) or (signal == "sp" and manual and world.tracks))


def test_nothing_of_ours_stays_without_an_alarm():
    checked = 0
    for history in histories():
        world, theirs, decision, _ = played(*history)
        excused = {*theirs, *(doubt.signal for doubt in decision.doubts)}
        # A mode that someone else has set, or that is in doubt, takes along what it froze.
        excused |= {"op", "sp", "mode"} if excused & {"mode", "op"} else set()
        for signal in {"mode", "gain", "reset", "load", "sp", "op"} - excused:
            checked += 1
            assert not stays_put(world, signal) or world.plant[signal] == world.original[signal], (history, signal)
    assert checked > 10_000


def test_no_restore_undoes_what_an_operator_did():
    for history in histories():
        world, theirs, *_ = played(*history)
        for write, _ in world.restoring:
            assert theirs.get(write.signal, write.new) == write.new, (history, write)
            assert write.signal != "mode" or "op" not in theirs or write.new == MANUAL, (history, write)


def test_no_loop_that_ends_in_auto_passes_through_manual():
    for history in histories():
        world, *_ = played(*history)
        opened = [write for write, _ in world.restoring if (write.signal, write.new) == ("mode", MANUAL)]
        assert not opened or world.plant["mode"] == MANUAL, history


def test_after_the_watchdog_only_a_write_that_landed_late_is_undone():
    for history in histories():
        if history[4]:
            world, _, _, last = played(*history)
            undone = {write.signal for write, _ in world.restoring}
            # A late return to auto freezes a tracking setpoint.
            allowed = {"sp"} if last.signal == "mode" else {last.signal}
            assert undone <= (allowed if history[2] == "late" else set()), history


def test_with_nobody_else_about_there_is_no_alarm():
    for history in histories():
        if not history[5] and not (history[4] and history[2] == "late"):
            _, _, decision, _ = played(*history)
            assert not decision.doubts and not decision.left_alone, history


def test_tuning_goes_back_the_way_it_came():
    world, *_ = played("trial", 3, "settled", False, False, ())
    assert [(write.signal, write.new) for write, _ in world.restoring] == [("gain", 2), ("reset", 10), ("gain", 1)]


@pytest.mark.parametrize(
    ("value", "prompt", "ends_at", "doubted"),
    [(1.5, True, 1.0, False), (1.5, False, 1.5, True), (9.0, True, 9.0, True)],
)
def test_a_clamped_write_is_ours_only_if_it_shows_at_once_and_part_way(value, prompt, ends_at, doubted):
    world = World(AUTO)
    world.change("gain", 2.0).answered = True
    world.plant["gain"] = value
    world.look(prompt=prompt)
    assert bool(world.restore(expired=True).doubts) == doubted and world.plant["gain"] == ends_at


def test_what_the_watchdog_missed_is_reported_and_not_written():
    world = World(AUTO, watchdog=True)
    world.land(world.change("gain", 2.0))
    world.plant["owner"] = 0.0
    assert [doubt[:3] for doubt in world.restore().doubts] == [("gain", 1.0, 2.0)] and not world.restoring


def test_a_unit_that_another_gateway_has_claimed_is_yielded():
    world = World(AUTO, watchdog=True)
    world.land(world.change("sp", 52.0))
    world.plant["owner"] = TOKEN + 1
    assert not world.restore().doubts and not world.restoring


def test_a_loop_that_we_closed_long_ago_is_not_opened():
    world = World(MANUAL)
    for write in SCRIPTS["commissioning"][1][:-1]:
        world.land(world.change(*write))
    world.ledger.stale = True
    assert {doubt.signal for doubt in world.restore().doubts} == {"mode", "gain", "reset"} and not world.restoring


def test_a_target_mode_is_put_back_before_the_actual_mode_has_followed():
    world = World(AUTO)
    world.change("mode", MANUAL).answered = True
    world.plant["target"] = MANUAL
    world.look()
    assert decide(world.ledger, world.signal_map, world.plant).ordered == [Change("mode", AUTO, AUTO)]


def test_an_unreadable_gain_holds_up_the_tuning_but_not_the_setpoint():
    world = World(AUTO)
    for write in SCRIPTS["trial"][1][:4]:
        world.land(world.change(*write))
    del world.plant["gain"]
    decision = decide(world.ledger, world.signal_map, world.plant)
    assert (decision.free, decision.ordered, decision.unread) == ([Change("sp", 52, 50)], [], ["gain"])


@pytest.mark.parametrize("tracks", [False, True])
@pytest.mark.parametrize("script", SCRIPTS)
def test_no_unreadable_signal_makes_a_changed_loop_look_restored(script, tracks):
    mode, writes = SCRIPTS[script]
    for steps in ([("sp", 52.0)] if mode == AUTO else [], writes):
        world = World(mode, tracks=tracks)
        for write in steps:
            world.land(world.change(*write))
            whole = decide(world.ledger, world.signal_map, world.plant)
            for shown in product((True, False), repeat=len(world.plant)):
                part = decide(world.ledger, world.signal_map, dict(compress(world.plant.items(), shown)))
                assert part.free or part.ordered or part.unread or not (whole.free or whole.ordered)


def test_a_loop_left_in_manual_under_an_alarm_lists_the_setpoint_that_tracking_lost():
    world = World(AUTO, tracks=True)
    world.land(world.change("mode", MANUAL))
    world.change("mode", AUTO).answered = True
    world.set("mode", AUTO)
    world.look()
    world.set("mode", MANUAL)
    world.scan()
    assert {doubt.signal: doubt.was for doubt in world.restore().doubts}.items() >= {("mode", AUTO), ("sp", 50.0)}
