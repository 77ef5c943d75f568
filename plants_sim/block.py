"""One row of the controller as a DCS shows it: points in the vendor's form, and what they refuse."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from plants_sim.controller import Controller
from plants_sim.errors import RefusedError
from plants_sim.modes import ModeSwitch
from plants_sim.points import Point, PointKey
from plants_sim.positional import Positional
from plants_sim.sensor import SensorSetup
from plants_sim.vendor import VendorForm


@dataclass(frozen=True)
class GainSetup:
    """One element of the controller matrix, and its starting gains in parallel form."""

    form: VendorForm
    kp: float
    ki: float
    kd: float = 0.0


@dataclass(frozen=True)
class LoopSetup:
    name: str
    gains: GainSetup
    op_limits: tuple[float, float]
    period: float
    weight: float = 1.0
    derivative_filter: float = 0.0
    auto: bool = True
    has_mode_target: bool = False
    """Then `mode` only shows the actual mode."""
    setpoint_tracking: bool = False
    couplings: Mapping[int, GainSetup] = field(default_factory=dict)
    """By the loop whose error they act on."""
    deadband: float = 0.0
    slip_jump: float = 0.0
    disturbance: float = 0.0
    """The standard deviation of a random load. All three are in output units."""
    sensor: SensorSetup | None = None
    bump: str = "none"
    bumpless_manual: bool = True
    """As in a site file's form."""


class Block:
    def __init__(self, controller: Controller, row: int, setup: LoopSetup) -> None:
        self._controller, self._row, self._form = controller, row, setup.gains.form
        self._set_period(setup.period / self._form.site_time(self._form.period_unit))
        self._set_weight(setup.weight)
        controller.set_auto(row, setup.auto)
        if setup.setpoint_tracking:
            controller.tracking.append(row)
        mode = self.mode = ModeSwitch(controller, row, self._form)

        points = {
            "pv": Point(partial(controller.pv.item, row)),
            "sp": Point(partial(controller.sp.item, row), self._set_setpoint),
            "op": Point(partial(controller.op.item, row), self._set_output),
            "load": Point(partial(controller.load.item, row), partial(controller.set_load, row)),
            "weight": Point(partial(controller.weight.item, row), self._set_weight),
            "period": Point(lambda: self._period, self._set_period),
            "mode": Point(mode.actual, None if setup.has_mode_target else mode.switch, whole=True),
            "mode_target": Point(mode.target, mode.switch, whole=True),
        }
        self.points = {PointKey(role, row): point for role, point in points.items()}
        for col, gains in {row: setup.gains, **setup.couplings}.items():
            for role, point in _gain_points(gains, partial(controller.set_gains, row, col)).items():
                self.points[PointKey(role, row, None if col == row else col)] = point
        if setup.bump != "none":
            positional = Positional(controller, row, setup.bump == "integral", setup.bumpless_manual)
            self.points = {key: positional.bumping(key, point) for key, point in self.points.items()}

    def _set_setpoint(self, setpoint: float) -> None:
        if self.mode.in_cascade:
            raise RefusedError("in cascade the setpoint comes from the outer loop")
        if self._row in self._controller.tracking and not self._controller.auto[self._row]:
            raise RefusedError("in manual the setpoint tracks the PV")
        self._controller.sp[self._row] = setpoint

    def _set_output(self, output: float) -> None:
        if self.mode.initialising:
            raise RefusedError("the output follows the inner loop's setpoint while the cascade is open")
        if self._controller.auto[self._row]:
            raise RefusedError("the output can be written only in manual")
        self._controller.set_output(self._row, output)

    def _set_weight(self, weight: float) -> None:
        if weight < 0:
            raise RefusedError("the setpoint weight cannot be negative")
        self._controller.weight[self._row] = weight

    def _set_period(self, period: float) -> None:
        if period <= 0:
            raise RefusedError("the period must be above 0")
        self._controller.set_period(self._row, period * self._form.site_time(self._form.period_unit))
        self._period = period


def _gain_points(setup: GainSetup, apply: Callable[[tuple[float, float, float]], None]) -> dict[str, Point]:
    shown = setup.form.shown(setup.kp, setup.ki, setup.kd)
    apply(setup.form.gains(shown))

    def store(role: str, value: float) -> None:
        apply(setup.form.gains(shown | {role: value}))
        shown[role] = value

    return {role: Point(partial(shown.__getitem__, role), partial(store, role)) for role in shown}
