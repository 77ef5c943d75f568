"""Builds a simulator from a unit of a site file."""

import numpy as np

from gateway.site.cascades import setpoint_line
from gateway.site.schema import Unit
from gateway.site.simulator import Simulator
from gateway.tuning.arrays import Floats
from plants_sim.block import GainSetup, LoopSetup
from plants_sim.cascade import Feed
from plants_sim.errors import SetupError
from plants_sim.plants.base import Element, PlantSetup
from plants_sim.plants.registry import build_plant
from plants_sim.sensor import SensorSetup
from plants_sim.unit import SimulatedUnit, UnitSetup
from plants_sim.vendor import VendorForm

SENSOR_KEYS = ("pv_filter", "pv_period", "pv_resolution")


def build_unit(unit: Unit, simulator: Simulator, time_unit: str, seed: int) -> SimulatedUnit:
    """Raises SetupError."""
    size = len(unit.loops)
    for key in ("b", "dt", "pv", "op", "noise", "deadband", "slip_jump", "disturbance", *SENSOR_KEYS):
        values = getattr(simulator, key)
        if values is not None and len(values) != size:
            raise SetupError(f"{key}: needs one value for each of the {size} loops, not {len(values)}")
    elements = _elements(unit, simulator)
    plant = build_plant(
        simulator.plant,
        PlantSetup(size, unit.scan_time, time_unit, simulator.options, elements, simulator.pv, simulator.op, seed),
    )
    gains = np.stack([_matrix(simulator, key, size) for key in ("kp", "ki", "kd")], axis=-1)
    loops = [_loop(unit, simulator, row, gains[row], time_unit) for row in range(size)]
    watchdog = unit.guards.watchdog_timeout if unit.tags.owner else None
    setup = UnitSetup(
        loops,
        unit.scan_time,
        unit.sample,
        time_unit,
        simulator.paced,
        seed,
        simulator.noise,
        watchdog,
        simulator.disturbance_time or unit.hold,
        [
            Feed(outer, inner, *setpoint_line(unit.loops[outer], unit.loops[inner]), simulator.back_initialisation)
            for outer, inner in unit.cascades
        ],
    )
    return SimulatedUnit(plant, setup)


def _elements(unit: Unit, simulator: Simulator) -> tuple[Element, ...]:
    def index(name: str) -> int:
        try:
            return unit.index_of(name)
        except ValueError:
            known = ", ".join(loop.name for loop in unit.loops)
            raise SetupError(f"element: {name!r} is not one of the loops: {known}") from None

    return tuple(
        Element(
            index(each.pv),
            index(each.op),
            resonance=(each.resonance.time, each.resonance.damping) if each.resonance else None,
            **each.model_dump(exclude={"pv", "op", "resonance"}),
        )
        for each in simulator.element
    )


def _matrix(simulator: Simulator, key: str, size: int) -> Floats:
    values = getattr(simulator, key)
    if values is None:
        return np.zeros((size, size))
    if len(values) != size or any(isinstance(row, tuple) and len(row) != size for row in values):
        raise SetupError(f"{key}: needs one value for each of the {size} loops, or a {size} × {size} matrix")
    return np.array(values) if np.ndim(values) == 2 else np.diag(values)


def _loop(unit: Unit, simulator: Simulator, row: int, gains: Floats, time_unit: str) -> LoopSetup:
    """`gains` holds kp, ki and kd for each column of this row."""
    loop = unit.loops[row]
    coupled = [unit.index_of(each.error) for each in loop.coupling]
    for col, other in enumerate(unit.loops):
        if col != row and col not in coupled and gains[col].any():
            raise SetupError(f"loop {loop.name!r} has a gain on the error of {other.name!r}, but no coupling")

    def element(col: int) -> GainSetup:
        pv_low, pv_high = unit.loops[col].pv_span or unit.loops[col].pv_limits
        op_low, op_high = loop.op_span or loop.op_limits
        form = VendorForm(
            time_unit,
            action=loop.action,
            pv_span=pv_high - pv_low,
            op_span=op_high - op_low,
            auto=loop.form.code(auto=True),
            manual=loop.form.code(auto=False),
            cascade=loop.form.cascade_code if row in dict(unit.cascades).values() else None,
            initialising=loop.form.initialising_code,
            **loop.form.model_dump(
                exclude={"preset", "auto", "manual", "cascade", "initialising", "bump", "bumpless_manual"}
            ),
        )
        return GainSetup(form, *gains[col].tolist())

    return LoopSetup(
        name=loop.name,
        gains=element(row),
        op_limits=loop.op_limits,
        period=simulator.dt[row] if simulator.dt else loop.period or unit.scan_time,
        weight=simulator.b[row] if simulator.b else loop.weight,
        derivative_filter=loop.derivative_filter,
        auto=simulator.mode == "auto",
        has_mode_target=loop.tags.mode_target is not None,
        setpoint_tracking=loop.setpoint_tracking,
        couplings={col: element(col) for col in coupled},
        deadband=simulator.deadband[row] if simulator.deadband else 0.0,
        slip_jump=simulator.slip_jump[row] if simulator.slip_jump else 0.0,
        disturbance=simulator.disturbance[row] if simulator.disturbance else 0.0,
        sensor=_sensor(simulator, row),
        bump=loop.form.bumps or "none",
        bumpless_manual=loop.form.transfers_smoothly,
    )


def _sensor(simulator: Simulator, row: int) -> SensorSetup | None:
    stages = {key.removeprefix("pv_"): values[row] for key in SENSOR_KEYS if (values := getattr(simulator, key))}
    return SensorSetup(**stages) if any(stages.values()) else None
