"""Says whose doing each value in a reading is, and enters that in the ledger. No I/O, and no clock."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from gateway.engine.writing.cascades import follow_open_cascades
from gateway.engine.writing.ledger import Ledger, Sent
from gateway.links.signal_map import LoopSignals, SignalMap

TORN = 0.01
"""A float of which only the high word arrived is off by up to this share."""
WATCHED_DRIFTS, USUAL_STEPS = 5, 2
"""Between two readings a moment apart, a signal may move by itself as far as the less of so many drifts and so many
of its largest recent steps."""


class Age(NamedTuple):
    """Of an open write: since it was shown or, failing that, sent."""

    scanned: bool
    """The controller has executed since."""
    prompt: bool
    """So little time has passed that a change is the controller's answer to the write."""
    expired: bool
    """It can no longer land."""


@dataclass(frozen=True)
class Look:
    values: Mapping[str, float]
    """The signals that could be read."""
    age: Callable[[Sent], Age]
    unbroken: bool
    """Whether the reading before this one was only a moment ago."""
    largest_step: Callable[[str], float] = lambda _: math.inf
    """Of a signal, from one recent reading to the next, before this one."""
    undone: Mapping[str, float] = field(default_factory=dict)
    """What a restore has replaced so lately that a cache may have hidden the controller's taking it back."""
    unproved: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The old and new value of recent writes that were seen to hold only in readings that a cache may have repeated."""


class Surprise(NamedTuple):
    """A value that the gateway did not ask for."""

    by: Literal["watchdog", "operator", "unclear", "tracking", "controller"]
    signal: str
    old: float
    new: float


def account(ledger: Ledger, signal_map: SignalMap, look: Look) -> list[Surprise]:
    values, surprises = look.values, []
    if ledger.armed and values.get(signal_map.owner, ledger.token) != ledger.token:
        surprises.append(Surprise("watchdog", signal_map.owner, ledger.token, values[signal_map.owner]))
        _after_watchdog(ledger, signal_map, values)
    follow_open_cascades(ledger, signal_map, values)
    for loop in signal_map.loops:
        if loop.mode in values:
            surprises += _account_for(loop.mode, ledger, signal_map, look)
            surprises += _follow_mode(loop, ledger, signal_map, look)
        # An output or a tracking setpoint means nothing while the mode is unknown.
        moded = (
            (loop.op, loop.sp) if loop.mode in values else () if loop.tracks or signal_map.feeding(loop) else (loop.sp,)
        )
        for signal in (*moded, loop.load, *loop.tuning):
            surprises += _account_for(signal, ledger, signal_map, look)
    ledger.open = [sent for sent in ledger.open if not _over(sent, look)]
    return surprises


def _after_watchdog(ledger: Ledger, signal_map: SignalMap, values: Mapping[str, float]) -> None:
    """It has put back all that it could. What still looks like ours was missed, or set again by someone else."""
    ledger.armed, ledger.fired = False, True
    if values[signal_map.owner]:
        # Another gateway has claimed the unit since, so nothing on it is ours.
        ledger.changes, ledger.known, ledger.tracked = [], {}, {}
    for signal, was in ledger.was().items():
        settled = signal in ledger.known and signal not in ledger.theirs and not ledger.open_on(signal)
        if settled and not signal_map.same(signal, ledger.known[signal], was):
            ledger.unclear[signal] = ledger.known[signal]


def _account_for(signal: str, ledger: Ledger, signal_map: SignalMap, look: Look) -> list[Surprise]:
    if signal not in ledger.known or signal not in look.values:
        return []
    old, value, sent = ledger.known[signal], look.values[signal], ledger.open_on(signal)
    moved, ledger.known[signal] = not signal_map.same(signal, old, value), value
    landed = next((each for each in sent if not each.shown and signal_map.same(signal, each.new, value)), None)
    # A mode whose target was put back may still pass through the earlier target, and this write then shows itself.
    passing = landed and landed.old == landed.new and any(not each.shown and each.new != value for each in sent)
    if landed and (moved or (landed.answered and not passing)):
        landed.shown = True
        buried = ledger.unclear.pop(signal, None)
        # It came before this write, so it was someone else's. A restore's write may have had a twin that caused it.
        if buried is not None and not landed.restoring:
            ledger.theirs[signal] = buried
        return []
    if not moved:
        ledger.known[signal] = old
        for each in sent:
            each.slow = True
        return []
    ledger.unclear.pop(signal, None)
    if ledger.fired and signal_map.same(signal, ledger.was().get(signal, ledger.tracked.get(signal, old)), value):
        return []
    by = _mover(signal, value, sent, ledger, signal_map, look)
    if by == "operator" and _may_have_tracked(signal, ledger, signal_map, look.values):
        by = "unclear"
        ledger.tracked.setdefault(signal, old)
    if by == "operator":
        ledger.theirs[signal] = value
    elif by == "unclear":
        ledger.unclear[signal] = value
    return [Surprise(by, signal, old, value)]


def _may_have_tracked(signal: str, ledger: Ledger, signal_map: SignalMap, values: Mapping[str, float]) -> bool:
    """A late write and its undoing can take a loop through manual between two readings."""
    return any(
        not sent.shown and sent.new == loop.manual and abs(values[signal] - values[loop.pv]) <= loop.sp_drift
        for loop in signal_map.loops
        if loop.tracks and loop.sp == signal and loop.pv in values
        for sent in ledger.open_on(loop.mode)
    )


def _mover(
    signal: str, value: float, sent: list[Sent], ledger: Ledger, signal_map: SignalMap, look: Look
) -> Literal["operator", "unclear", "controller"]:
    """Who set a value that is neither the known one nor an open write's."""
    tuning = any(signal in loop.tuning for loop in signal_map.loops)
    passed = [each for change in ledger.changes if change.signal == signal for each in (change.old, change.new)]
    if tuning and signal not in ledger.theirs and any(signal_map.same(signal, each, value) for each in passed):
        # A restore whose own record was lost has come this far, or someone has begun it for us.
        return "unclear" if ledger.fired else "controller"
    for each in sent:
        part_way = _part_way(value, each.old, each.new)
        # A mode that goes back may be an operator taking the loop, which must never be overruled on a guess.
        mode = any(signal == loop.mode for loop in signal_map.loops)
        # What the watchdog puts back may be an operator's value, and is no answer to a write.
        if part_way and look.age(each).prompt and not (mode or ledger.fired):
            # A write that may be on its way still is waited for, in case this value is someone else's after all.
            each.shown |= each.answered and not each.slow
            return "controller"
        if part_way or not each.shown:
            return "unclear"
    if signal in look.unproved and _part_way(value, *look.unproved[signal]):
        return "unclear"
    return "unclear" if signal in look.undone and signal_map.same(signal, look.undone[signal], value) else "operator"


def _part_way(value: float, *ends: float) -> bool:
    """A controller may clamp a write, or take it back on its next scan."""
    slack = TORN * max(map(abs, ends))
    return min(ends) - slack <= value <= max(ends) + slack


def _follow_mode(loop: LoopSignals, ledger: Ledger, signal_map: SignalMap, look: Look) -> list[Surprise]:
    """The controller moves the output in auto, a tracking setpoint in manual, and any setpoint in cascade.

    A change of mode freezes them.
    """
    values, manual, surprises = look.values, look.values[loop.mode] == loop.manual, []
    if manual and not loop.tracks and _seems_to_track(loop, ledger, signal_map, values):
        surprises.append(Surprise("tracking", loop.sp, ledger.known[loop.sp], values[loop.sp]))
        ledger.tracked[loop.sp] = ledger.known[loop.sp]
    tracks, cascade = loop.tracks or loop.sp in ledger.tracked, signal_map.feeding(loop)
    fed = cascade is not None and cascade.closed(values)
    moving, frozen = ([], [loop.op]) if manual else ([loop.op], [])
    if tracks or cascade:
        (moving if fed or (tracks and manual) else frozen).append(loop.sp)
    if fed:
        ledger.tracked.pop(loop.sp, None)
    for signal in values.keys() & moving:
        if signal == loop.sp and signal in ledger.known and not fed:
            ledger.tracked.setdefault(signal, ledger.known[signal])
        ledger.known.pop(signal, None)
        ledger.unclear.pop(signal, None)
        ledger.handover[signal] = values[signal]
    for signal in values.keys() & frozen if loop.mode in ledger.known else ():
        surprises += _adopt(signal, loop, ledger, signal_map, look)
    return surprises


def _adopt(signal: str, loop: LoopSignals, ledger: Ledger, signal_map: SignalMap, look: Look) -> list[Surprise]:
    """What a change of mode froze is the doing of whoever changed the mode, unless it has been moved since."""
    value, mode = look.values[signal], look.values[loop.mode]
    # The block may move it once more before our change takes hold.
    switching = any(each.shown and each.new == mode for each in ledger.open_on(loop.mode))
    if signal in ledger.known and (not switching or ledger.open_on(signal) or signal in ledger.unclear):
        return []
    ledger.known[signal], before = value, ledger.handover.get(signal, math.inf)
    drift = loop.op_drift if signal == loop.op else loop.sp_drift
    if look.unbroken:
        drift = min(max(drift, USUAL_STEPS * look.largest_step(signal)), WATCHED_DRIFTS * drift)
    if switching and abs(value - before) <= drift:
        ledger.handover[signal] = value
    elif ledger.theirs.get(loop.mode) == mode or ledger.fired:
        put_back = signal_map.same(signal, value, (ledger.was() | ledger.tracked).get(signal, math.nan))
        # An output that was frozen along with the operator's own change of mode needs no mention of its own.
        if not put_back and (signal == loop.sp or loop.mode not in ledger.theirs):
            ledger.theirs[signal] = value
    else:
        ledger.unclear[signal] = value
        return [Surprise("unclear", signal, before, value)]
    return []


def _seems_to_track(loop: LoopSignals, ledger: Ledger, signal_map: SignalMap, values: Mapping[str, float]) -> bool:
    """Whether the setpoint has moved onto the PV, though the site file does not say that it would."""
    if not {loop.sp, loop.pv} <= values.keys() or loop.sp not in ledger.known:
        return False
    setpoint = values[loop.sp]
    return not signal_map.same(loop.sp, setpoint, ledger.known[loop.sp]) and signal_map.same(
        loop.sp, setpoint, values[loop.pv]
    )


def _over(sent: Sent, look: Look) -> bool:
    age = look.age(sent)
    return sent.signal in look.values and (age.scanned if sent.shown else age.expired)
