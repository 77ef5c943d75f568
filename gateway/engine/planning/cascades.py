"""What planning adds for a unit that is a cascade."""

from gateway.engine.planning.ranges import Ranges
from gateway.errors import InputError, RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.methods.planned_moves import Opening
from gateway.methods.task import Cascade
from gateway.site.cascades import setpoint_line
from gateway.site.schema import Unit

SPEED_RATIO = 30.0
"""An inner loop is usually 10 to 100 times as fast as its outer one."""
FEWEST_SAMPLES = 40
"""In an inner loop's hold, where the site file gives none."""


def hold_of(unit: Unit, loop: int) -> float:
    if all(inner != loop for _, inner in unit.cascades):
        return unit.hold
    return unit.loops[loop].hold or min(max(unit.hold / SPEED_RATIO, FEWEST_SAMPLES * unit.sample), unit.hold)


def cascade_of(unit: Unit) -> Cascade | None:
    if not unit.cascades:
        return None
    outer, inner = unit.cascades[0]
    if len(unit.loops) > 2 or any(loop.coupling for loop in unit.loops):
        raise InputError(
            f"unit[{unit.name}]: a session tunes a cascade of two loops, with no other loop and no coupling in its "
            f"unit; give {unit.loops[outer].name} and {unit.loops[inner].name} a unit of their own"
        )
    return Cascade(outer, inner, hold_of(unit, inner), *setpoint_line(unit.loops[outer], unit.loops[inner]))


def require_closed(unit_io: UnitIO, values: Values, cascade: Cascade) -> None:
    for loop, wanted in ((cascade.inner, "cascade"), (cascade.outer, "auto")):
        if (mode := unit_io.mode_names(loop)[values[unit_io.mode[loop]]]) != wanted:
            name = unit_io.unit.loops[loop].name
            raise RefusedError(f"a session starts from a closed cascade, but {name} is in {mode}; put it in {wanted}")


def opening_ranges(unit_io: UnitIO, values: Values, opening: Opening) -> Ranges:
    outer, inner, loops = opening.outer, opening.inner, unit_io.unit.loops
    # Nobody knows yet where the outer loop will have left the setpoint.
    ranges = {unit_io.sp[inner]: loops[inner].pv_limits}
    for loop, other in ((outer, unit_io.mode_code(outer, auto=False)), (inner, unit_io.mode_code(inner, auto=True))):
        codes = values[unit_io.mode[loop]], other
        ranges[unit_io.mode[loop]] = min(codes), max(codes)
    if loops[outer].setpoint_tracking and not loops[outer].setpoint_step:
        ranges[unit_io.sp[outer]] = values[unit_io.sp[outer]], values[unit_io.sp[outer]]
    return ranges
