"""Short plans for testing the engine on the one-loop small site."""

from gateway.methods.requests import Findings, Move, Observe, Tune
from tests.support.rig import route_to


def trial(task):
    """Leaves new settings and both steps in force for 300 samples."""
    yield Tune((yield from route_to(task)))
    yield Move(0, "setpoint", 2.0)
    yield Move(0, "load", 1.0)
    yield Observe(300)


def propose(task):
    return Findings((Tune((yield from route_to(task)), trial=False),))


def in_trial(rig):
    """A condition for Rig.once: some samples into `trial`."""
    seen = []

    def condition():
        if rig["flow.load"]:
            seen.append(1)
        return len(seen) > 20

    return condition
