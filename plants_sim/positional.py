"""Makes a row of the controller act as a positional block, whose output is the sum of its terms at each execution."""

from dataclasses import dataclass

from plants_sim.controller import Controller
from plants_sim.points import Point, PointKey

BUMPING_ROLES = ("gain", "reset", "derivative", "weight")


@dataclass(frozen=True)
class BumpingPoint(Point):
    plain: Point | None = None


def steady(point: Point) -> Point:
    """The point as a watchdog must write it: with the integral set anew, so that the output stays."""
    return point.plain if isinstance(point, BumpingPoint) and point.plain else point


class Positional:
    """A block that `rescales` stores the integral of the error, and the other kind the integral term itself.

    Without a bumpless transfer, the integral waits through manual as it was.
    """

    def __init__(self, controller: Controller, row: int, rescales: bool, bumpless_transfer: bool) -> None:
        self._controller, self._row, self._rescales = controller, row, rescales
        self._integral = self._integral_now()
        """The integral term when the loop last left auto."""
        if not bumpless_transfer:
            controller.on_transfer[row] = self._transfer

    def bumping(self, key: PointKey, point: Point) -> Point:
        def store(value: float) -> None:
            controller, row = self._controller, self._row
            integral, old_gain = self._integral_now(), controller.integral_gain(row)
            point.write(value)
            growth = controller.integral_gain(row) / old_gain if self._rescales and old_gain else 1.0
            if controller.auto[row]:
                controller.unclipped[row] = controller.direct_terms(row) + growth * integral
            else:
                self._integral *= growth

        return BumpingPoint(point.read, store, plain=point) if key.role in BUMPING_ROLES else point

    def _integral_now(self) -> float:
        return float(self._controller.unclipped[self._row]) - self._controller.direct_terms(self._row)

    def _transfer(self) -> None:
        if self._controller.auto[self._row]:
            self._controller.unclipped[self._row] = self._controller.direct_terms(self._row) + self._integral
        else:
            self._integral = self._integral_now()
