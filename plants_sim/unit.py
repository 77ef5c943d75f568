"""A plant under its controller: its points, and how its time passes."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from plants_sim.block import Block, LoopSetup
from plants_sim.cascade import Cascade, Feed
from plants_sim.controller import Controller
from plants_sim.disturbance import Noise, RandomLoad
from plants_sim.errors import RefusedError, SetupError
from plants_sim.faults import Fault, Faults
from plants_sim.modes import ModeSwitch
from plants_sim.outside import Outside
from plants_sim.plants.base import Floats, Plant
from plants_sim.points import Point, PointKey
from plants_sim.sensor import Sensor
from plants_sim.timing import SECONDS, in_scans
from plants_sim.valve import StickyValve
from plants_sim.watchdog import Watchdog, Wire

SIMULATOR_IDENTITY = 7468.0
SHORTEST_SLEEP = 0.005
MOST_SCANS_AT_ONCE = 1000


@dataclass(frozen=True)
class UnitSetup:
    """All times are in `time_unit`."""

    loops: Sequence[LoopSetup]
    scan: float
    sample: float
    time_unit: str
    paced: bool = True
    seed: int = 0
    noise: Sequence[float] | None = None
    """Replaces the plant's own."""
    watchdog: float | None = None
    """Its time-out, in seconds of wall time."""
    disturbance_time: float = 1.0
    """The correlation time of the loops' random loads."""
    feeds: Sequence[Feed] = ()
    """Innermost first."""


class SimulatedUnit:
    """In each scan the plant moves under the held inputs, is measured, and then the controller acts.

    So a load or a manual output acts from the instant it is written, and a setpoint from the next execution.
    """

    def __init__(self, plant: Plant, setup: UnitSetup) -> None:
        scans = in_scans(setup.sample, setup.scan)
        if not scans.is_integer():
            raise SetupError(f"needs a sample ({setup.sample:g}) that is a multiple of scan ({setup.scan:g})")
        self.paced = setup.paced
        self._plant, self._scans_per_sample = plant, int(scans)
        self._scan_seconds = setup.scan * SECONDS[setup.time_unit]
        random = np.random.default_rng(setup.seed % 2**64)
        self._noise = Noise(plant.noise if setup.noise is None else np.array(setup.noise), random)
        self._valves = {
            row: StickyValve(float(plant.rest_op[row]), loop.deadband, loop.slip_jump)
            for row, loop in enumerate(setup.loops)
            if loop.deadband or loop.slip_jump
        }
        self._sensors = {
            row: Sensor(loop.sensor, setup.scan, float(plant.rest_pv[row]))
            for row, loop in enumerate(setup.loops)
            if loop.sensor
        }
        sizes, memory = [loop.disturbance for loop in setup.loops], setup.disturbance_time / setup.scan
        # A stream of its own leaves a seed's noise as it is without the load.
        self._random_load = RandomLoad(sizes, memory, random.spawn(1)[0]) if any(sizes) else None
        self._op_limits = [loop.op_limits for loop in setup.loops]
        # Otherwise nothing changes between the controller's executions, and the plant can take those scans at once.
        self._scan_by_scan = bool(self._valves or self._random_load or self._sensors or setup.feeds)
        self._step = self._interlock = 0.0
        self.faults = Faults()
        self._modes: dict[PointKey, ModeSwitch] = {}
        self._scan, self._scans_done = setup.scan, 0
        self._scheduled: list[tuple[float, Fault]] = []
        self._controller = Controller(
            setup.scan,
            plant.rest_pv,
            plant.rest_op,
            [loop.op_limits for loop in setup.loops],
            [loop.derivative_filter for loop in setup.loops],
        )
        self.points = {
            PointKey("identity"): Point(lambda: SIMULATOR_IDENTITY),
            PointKey("step"): Point(lambda: self._step, self._set_step, whole=True),
            PointKey("interlock"): Point(lambda: self._interlock, self._set_interlock, whole=True),
        }
        for row, loop in enumerate(setup.loops):
            self._add_block(row, loop)
        modes = list(self._modes.values())
        self._cascades = [Cascade(each, self._controller, modes[each.outer], modes[each.inner]) for each in setup.feeds]
        wires = [Wire(each.outer, each.inner, setup.loops[each.inner].gains.form) for each in setup.feeds]
        self._watchdog = Watchdog(self.points, setup.watchdog, wires) if setup.watchdog else None
        if watchdog := self._watchdog:
            self.points = {key: watchdog.checking(point) for key, point in (self.points | watchdog.points).items()}
        self.outside = Outside(self.faults, self.points, self._modes)
        # Lets no time pass, but compiles now what would otherwise make the first client time out.
        measured = plant.advance(self._controller.applied, 0) + self._noise.after(1)
        for row, sensor in self._sensors.items():
            measured[row] = sensor.shown
        self._controller.execute(0, measured)

    def add_gauge(self, role: str, value: float) -> None:
        """A measurement from outside the unit, which stays at its value until it is written."""
        held = {"value": value}
        self.points[PointKey(role)] = Point(lambda: held["value"], lambda new: held.update(value=new))

    def operate(self, key: PointKey, value: float) -> None:
        """A change at the controller's own faceplate, which the watchdog will not undo."""
        self.outside.catch_up()
        self.points[key].write(value)
        if self._watchdog:
            self._watchdog.keep(key)

    def inject(self, fault: Fault, at: float = 0.0) -> None:
        """It starts once the unit has run for `at` of plant time, or now if that is past."""
        if fault.kind == "operator" and fault.key and not self.points[fault.key].store:
            raise SetupError(f"fault: an operator cannot write {fault.key.role}")
        self._scheduled.append((in_scans(at, self._scan), fault))
        self._scheduled.sort(key=lambda each: each[0])
        self._start_due_faults()

    def advance(self, scans: int) -> None:
        self.outside.catch_up()
        if self._watchdog:
            self._watchdog.check()
        if scans:
            self.outside.before_scan()
        controller, done = self._controller, 0
        while done < scans:
            held = 1 if self._scan_by_scan else min(controller.idle_scans, scans - done)
            done += held
            true = self._plant.advance(self._inputs(), held)
            measured = true + self._noise.after(held)
            for row, sensor in self._sensors.items():
                measured[row] = sensor.next_scan(measured.item(row))
            controller.execute(held, measured)
            for cascade in self._cascades:
                cascade.delivered = cascade.feed.as_output(true.item(cascade.feed.inner))
                cascade.pass_on()
        self._scans_done += scans
        self._start_due_faults()

    async def run_through_outages(self) -> None:
        """For a paced unit, which would stand still with nobody to move its counter."""
        began = asyncio.Event()
        self.faults.on_outage = began.set
        while True:
            await self.follow_wall_clock(lambda: self.faults.find("outage") is not None)
            began.clear()
            await began.wait()

    async def follow_wall_clock(self, goes_on: Callable[[], bool] = lambda: True) -> None:
        start, done = time.monotonic(), 0
        while goes_on():
            elapsed = time.monotonic() - start
            scans = min(int(elapsed / self._scan_seconds) - done, MOST_SCANS_AT_ONCE)
            self.advance(scans)
            done += scans
            await asyncio.sleep(max((done + 1) * self._scan_seconds - elapsed, SHORTEST_SLEEP))

    def _start_due_faults(self) -> None:
        while self._scheduled and self._scheduled[0][0] <= self._scans_done:
            _, fault = self._scheduled.pop(0)
            if fault.kind == "operator" and fault.key:
                # The controller may say no to an operator too.
                with suppress(RefusedError):
                    self.operate(fault.key, fault.value)
                    fault.hits += 1
            else:
                self.faults.start(fault)

    def _inputs(self) -> Floats:
        controller = self._controller
        if not (self._valves or self._random_load or self._cascades or self.faults.active):
            return controller.applied
        inputs = controller.applied.copy()
        # For so few numbers, plain floats are quicker than array arithmetic.
        for row, valve in self._valves.items():
            inputs[row] = self._within_limits(row, valve.follow(controller.op.item(row)) + controller.load.item(row))
        for cascade in self._cascades:
            inputs[cascade.feed.outer] = cascade.delivered
        if self._random_load:
            for row, load in enumerate(self._random_load.next_scan()):
                inputs[row] = self._within_limits(row, inputs.item(row) + load)
        if not self.faults.active:
            return inputs
        for row, rest in enumerate(self._plant.rest_op):
            if gain := self.faults.hit("gain_change", PointKey("op", row)):
                inputs[row] = rest + gain.value * (inputs[row] - rest)
            if upset := self.faults.hit("load_upset", PointKey("op", row)):
                inputs[row] += upset.value
        return inputs

    def _within_limits(self, row: int, value: float) -> float:
        low, high = self._op_limits[row]
        return low if value < low else high if value > high else value

    def _add_block(self, row: int, loop: LoopSetup) -> None:
        rest, (low, high) = self._plant.rest_op[row], loop.op_limits
        try:
            if not low <= rest <= high:
                raise SetupError(f"the plant rests at an output of {rest:g}, outside op_limits")
            block = Block(self._controller, row, loop)
        except (RefusedError, SetupError) as error:
            raise SetupError(f"loop {loop.name!r}: {error}") from error
        self.points |= block.points
        self._modes[PointKey("mode_target", row)] = block.mode

    def _set_step(self, count: float) -> None:
        if self.paced and count != self._step:
            self.advance(self._scans_per_sample)
        self._step = count

    def _set_interlock(self, value: float) -> None:
        self._interlock = value
