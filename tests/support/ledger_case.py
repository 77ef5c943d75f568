"""A ledger written out by hand, to be shown readings and asked for a decision."""

from gateway.engine.writing.attribution import Age, Look, account
from gateway.engine.writing.decision import decide
from gateway.engine.writing.ledger import Change, Ledger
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
