"""What keeps a cascade bumpless: the order of its changes of mode, and the setpoint to close it on. No I/O."""

from collections.abc import Mapping

from gateway.engine.writing.ledger import Ledger
from gateway.links.signal_map import CascadeSignals, SignalMap

NO_BUMP = 0.1
"""Of a setpoint's drift: a difference that comes of rounding an output and a setpoint in two tags."""


def held_as_manual(signal_map: SignalMap, values: Mapping[str, float]) -> Mapping[str, float]:
    """An outer block that is initialising does not control, which is all that manual means to the ledger."""
    held = {c.outer.mode: c.outer.manual for c in signal_map.cascades if _initialising(c, values)}
    return {**values, **held}


def _initialising(cascade: CascadeSignals, values: Mapping[str, float]) -> bool:
    return cascade.initialising is not None and values.get(cascade.outer.mode) == cascade.initialising


def bumpless(cascade: CascadeSignals, signal_map: SignalMap, values: Mapping[str, float]) -> bool:
    """Whether the inner setpoint is what the outer loop's output asks."""
    inner, asked = cascade.inner, cascade.asked(values)
    setpoint = values[inner.sp]
    return abs(setpoint - asked) <= NO_BUMP * inner.sp_drift or signal_map.same(inner.sp, setpoint, asked)


def follow_open_cascades(ledger: Ledger, signal_map: SignalMap, values: Mapping[str, float]) -> None:
    """An outer output that has moved onto the inner setpoint is the block's own back-initialisation."""
    for cascade in signal_map.cascades:
        inner, output = cascade.inner, cascade.outer.op
        if output not in ledger.known.keys() & values.keys() or output in ledger.theirs or output in ledger.unclear:
            continue
        if cascade.closed(values) and ledger.known.get(inner.mode, cascade.cascade) == cascade.cascade:
            continue
        setpoints = [each[inner.sp] for each in (values, ledger.known) if inner.sp in each]
        setpoints += [end for sent in ledger.open_on(inner.sp) for end in (sent.old, sent.new)]
        # A setpoint that follows a noisy PV has moved on by the time the output shows it.
        tracking = (inner.tracks or inner.sp in ledger.tracked) and inner.manual in (
            values.get(inner.mode),
            ledger.known.get(inner.mode),
        )
        if tracking or any(abs(cascade.asked(values) - each) <= inner.sp_drift for each in setpoints):
            ledger.known[output] = values[output]


def out_of_order(signal_map: SignalMap, values: Mapping[str, float], signal: str, code: float) -> str | None:
    """Why this write would bump a cascade or wind it up; None if it would not."""
    for cascade in signal_map.cascades:
        outer, inner = cascade.outer, cascade.inner
        if signal == outer.mode and values[signal] == outer.manual and not cascade.closed(values):
            return f"{inner.mode} is not cascade, so the outer loop would wind up"
        if signal == inner.mode and cascade.cascade in (code, values[signal]) and values[outer.mode] != outer.manual:
            return f"{outer.mode} must be manual first"
        if signal == inner.mode and code == cascade.cascade and not bumpless(cascade, signal_map, values):
            return f"{inner.sp} is not the {cascade.asked(values):g} that {outer.op} asks, so it would bump"
    return None
