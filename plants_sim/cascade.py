"""The wire from one block's output to another block's setpoint."""

import math
from dataclasses import dataclass

from plants_sim.controller import Controller
from plants_sim.errors import SetupError
from plants_sim.modes import ModeSwitch


@dataclass(frozen=True)
class Feed:
    """The inner setpoint is slope · (output + load) + offset."""

    outer: int
    inner: int
    slope: float = 1.0
    offset: float = 0.0
    back_initialises: bool = False
    """While the cascade is open, the outer block stops controlling and its output follows the inner setpoint."""

    def as_output(self, setpoint: float) -> float:
        return (setpoint - self.offset) / self.slope


class Cascade:
    def __init__(self, feed: Feed, controller: Controller, outer: ModeSwitch, inner: ModeSwitch) -> None:
        self.feed, self._controller, self._outer, self._inner = feed, controller, outer, inner
        self.delivered = needed = feed.as_output(controller.sp.item(feed.inner))
        """The inner loop's true PV, in the outer's output units. This is the outer loop's input to the plant."""
        if not math.isclose(rest := controller.op.item(feed.outer), needed, rel_tol=1e-6, abs_tol=1e-9):
            raise SetupError(f"op: a cascade's outer loop rests at {rest:g}, but its inner loop's pv needs {needed:g}")
        inner.on_change = self.pass_on
        self.pass_on()

    def pass_on(self) -> None:
        """Call after each scan."""
        feed, controller, closed = self.feed, self._controller, self._inner.in_cascade
        self._outer.initialise(feed.back_initialises and not closed)
        if closed:
            controller.sp[feed.inner] = feed.slope * controller.applied[feed.outer] + feed.offset
        elif feed.back_initialises:
            controller.set_output(feed.outer, feed.as_output(controller.sp[feed.inner]) - controller.load[feed.outer])
