"""What to write to restore a unit: from what was there, what is the gateway's doing, and what it holds now.

No I/O, and no clock. The caller makes the first write, reads again, and asks again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.engine.writing.cascades import bumpless
from gateway.engine.writing.ledger import Change, Ledger
from gateway.links.signal_map import CascadeSignals, LoopSignals, SignalMap

UNCLEAR = "it could be the gateway's doing or someone else's"
AFTER_WATCHDOG = "the watchdog has acted, so either it missed this or someone has set it again"
IN_USE = "the loop was in manual, and someone may now rely on it in auto"
TRACKING = "the loop is left out of auto, where its setpoint follows the PV"
TAKEN_OVER = "someone may have taken the cascade over, so it is left open"


class Doubt(NamedTuple):
    """A signal that is not as it was, and is left so."""

    signal: str
    was: float | None
    now: float
    why: str


@dataclass
class Decision:
    free: list[Change] = field(default_factory=list)
    """Setpoints and loads, which may go back in any order."""
    ordered: list[Change] = field(default_factory=list)
    """Modes, outputs and tuning. None may be written before those ahead of it."""
    left_alone: set[str] = field(default_factory=set)
    doubts: list[Doubt] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    """Signals without which the decision is not complete."""


def decide(ledger: Ledger, signal_map: SignalMap, now: Mapping[str, float], mark: int = 0) -> Decision:
    """`now` is the reading that the ledger has last accounted for. Changes before the mark stay."""
    return _Restoring(ledger, signal_map, now, mark).decision()


def _nearest(values: list[float], to: float) -> float:
    return min(values, key=lambda value: abs(value - to))


class _Restoring:
    def __init__(self, ledger: Ledger, signal_map: SignalMap, now: Mapping[str, float], mark: int) -> None:
        self._ledger, self._layout, self._now, self._path = ledger, signal_map, now, ledger.changes[mark:]
        self._was = ledger.tracked | ledger.was(mark)
        self._decision = Decision(left_alone=set(ledger.theirs))
        self._opening: list[Change] = []
        self._closing: list[Change] = []
        self._tuning: set[str] = set()
        self._rejoining: set[str] = set()
        """The modes of inner loops that are on their way back to cascade."""

    def decision(self) -> Decision:
        """Loops that must end in manual get there first; then tuning goes back; then the others are closed."""
        outer = [cascade.outer for cascade in self._layout.cascades]
        for loop in [*(loop for loop in self._layout.loops if loop not in outer), *outer]:
            keeps_tuning = self._mode_and_output(loop)
            self._decision.free += filter(None, [self._undo(loop.load), self._setpoint(loop)])
            for signal in filter(self._undo, loop.tuning):
                if keeps_tuning:
                    self._doubt(signal, IN_USE)
                else:
                    self._tuning.add(signal)
        stuck = any(signal in loop.tuning for signal in self._decision.unread for loop in self._layout.loops)
        self._decision.ordered = self._opening + ([] if stuck else self._way_back() + self._closing)
        return self._decision

    def _undo(self, signal: str) -> Change | None:
        """The write that takes back the gateway's doing, if that is what the signal holds."""
        ledger, same = self._ledger, self._layout.same
        if signal not in self._was:
            return None
        if signal not in self._now:
            self._decision.unread.append(signal)
            return None
        # If a late write of ours has buried someone's value, theirs is the one to go back to.
        now, wanted = self._now[signal], ledger.theirs.get(signal, self._was[signal])
        if same(signal, now, wanted):
            return None
        if signal in ledger.unclear:
            self._doubt(signal, AFTER_WATCHDOG if ledger.fired else UNCLEAR)
            return None
        return Change(signal, now, wanted)

    def _setpoint(self, loop: LoopSignals) -> Change | None:
        """Call once the loop's mode is decided: a tracking setpoint shares any doubt about that."""
        if (cascade := self._layout.feeding(loop)) and (cascade.closed(self._now) or loop.mode in self._rejoining):
            return None
        if not (loop.tracks or loop.sp in self._ledger.tracked):
            return self._undo(loop.sp)
        if loop.sp in self._was and loop.mode not in self._now:
            self._decision.unread.append(loop.mode)
        mode_in_doubt = any(doubt.signal == loop.mode for doubt in self._decision.doubts)
        if self._now.get(loop.mode) != loop.auto:
            # The setpoint is the controller's now, but whoever closes the loop needs the old one.
            if mode_in_doubt and self._was.get(loop.mode) == loop.auto and loop.sp in self._was.keys() & self._now:
                self._doubt(loop.sp, TRACKING)
            return None
        if (write := self._undo(loop.sp)) and mode_in_doubt and self._ledger.fired:
            self._doubt(loop.sp, AFTER_WATCHDOG)
            return None
        return write

    def _mode_and_output(self, loop: LoopSignals) -> bool:
        """Returns whether the loop stays in auto although it was in manual, so that its old tuning is unproved."""
        ledger, now = self._ledger, self._now
        if not {loop.mode, loop.op} & self._was.keys():
            return False
        if unread := [signal for signal in (loop.mode, loop.op) if signal not in now]:
            self._decision.unread += unread
            return False
        manual, was_manual = now[loop.mode] == loop.manual, self._was.get(loop.mode, loop.manual) == loop.manual
        if manual and loop.op in ledger.theirs:
            # Someone is driving the valve by hand, and auto would take it away from them.
            self._decision.left_alone |= set() if was_manual else {loop.mode}
            self._closing += filter(None, [self._undo(loop.op)])
            return False
        if manual and loop.op in ledger.unclear and not self._as_it_was(loop.op):
            for signal in (loop.op,) if was_manual else (loop.op, loop.mode):
                self._doubt(signal, AFTER_WATCHDOG if ledger.fired else UNCLEAR)
            return False
        switch = self._undo(loop.mode) or self._retarget(loop)
        if switch and ledger.fired and switch.old != switch.new:
            self._doubt(loop.mode, AFTER_WATCHDOG)
            return was_manual and not manual
        if switch and was_manual and not manual and (ledger.stale or loop.sp in ledger.theirs):
            self._doubt(loop.mode, IN_USE)
            return True
        ours = manual and loop.mode not in ledger.theirs and loop.mode not in ledger.unclear
        below = self._layout.fed_by(loop)
        if below and not below.closed(now) and not (switch and switch.new == loop.manual):
            self._hold(below, switch)
            return False
        if ours and (output := self._undo(loop.op)):
            if ledger.fired:
                self._doubt(loop.op, AFTER_WATCHDOG)
            else:
                self._opening.append(output)
        if switch:
            self._switch(loop, switch)
        return was_manual and not manual and not switch

    def _switch(self, loop: LoopSignals, switch: Change) -> None:
        above, below = self._layout.feeding(loop), self._layout.fed_by(loop)
        if above and switch.old != switch.new == above.cascade:
            self._rejoin(above)
        elif switch.new == loop.manual:
            # Outer loops are decided last, and must stop first.
            self._opening.insert(0 if below else len(self._opening), switch)
        elif not (below and self._ledger.open_on(below.inner.mode)):
            self._closing.append(switch)

    def _hold(self, cascade: CascadeSignals, switch: Change | None) -> None:
        """An outer loop stays in manual while its inner loop is out of cascade, or it would wind up."""
        if cascade.inner.mode not in self._now:
            self._decision.unread.append(cascade.inner.mode)
        elif switch and cascade.inner.mode not in self._rejoining:
            self._doubt(cascade.outer.mode, TAKEN_OVER)

    def _rejoin(self, cascade: CascadeSignals) -> None:
        """The next step back to cascade: auto, then the setpoint that the outer output asks, then cascade."""
        ledger, now, outer, inner = self._ledger, self._now, cascade.outer, cascade.inner
        handles = {inner.sp, inner.mode, outer.op, outer.mode}
        unread = sorted((handles | ({outer.load} & ledger.known.keys())) - now.keys())
        self._decision.unread += unread
        taken = not unread and (handles & (ledger.theirs | ledger.unclear).keys() or now[outer.mode] != outer.manual)
        if taken:
            self._doubt(inner.mode, TAKEN_OVER)
        else:
            self._rejoining.add(inner.mode)
        # Each step must have taken hold, and the outer output have had a scan to follow it.
        if unread or any(map(ledger.open_on, (*handles, outer.load))):
            return
        if now[inner.mode] == inner.manual:
            self._closing += [Change(inner.mode, inner.manual, inner.auto)] * (inner.mode not in ledger.theirs)
        elif not taken and bumpless(cascade, self._layout, now):
            self._closing.append(Change(inner.mode, now[inner.mode], cascade.cascade))
        elif not taken:
            self._closing.append(Change(inner.sp, now[inner.sp], cascade.asked(now)))

    def _retarget(self, loop: LoopSignals) -> Change | None:
        """The actual mode is right, but the target still holds our write, and the mode may yet follow it."""
        target, actual = self._now.get(loop.target), self._now[loop.mode]
        ours = [change.new for change in self._path if change.signal == loop.mode]
        mode_is_right = actual == self._was.get(loop.mode) and loop.mode not in self._ledger.theirs
        return Change(loop.mode, actual, actual) if mode_is_right and target in ours and target != actual else None

    def _way_back(self) -> list[Change]:
        """Tuning goes back through the mixes that it came by, which were certified."""
        same, writes = self._layout.same, []
        values = {signal: self._now[signal] for signal in self._tuning}
        for k, change in reversed(list(enumerate(self._path))):
            if (signal := change.signal) not in values:
                continue
            earlier = [end for each in self._path[:k] if each.signal == signal for end in (each.old, each.new)]
            wanted = self._ledger.theirs.get(signal, change.old)
            # A value that an earlier change began or ended on has already come further back than this one.
            further = earlier and same(signal, values[signal], _nearest(earlier, values[signal]))
            if not further and not same(signal, values[signal], wanted):
                writes.append(Change(signal, values[signal], wanted))
                values[signal] = wanted
        return writes

    def _as_it_was(self, signal: str) -> bool:
        return signal in self._was and self._layout.same(signal, self._now[signal], self._was[signal])

    def _doubt(self, signal: str, why: str) -> None:
        self._decision.doubts.append(Doubt(signal, self._was.get(signal), self._now[signal], why))
