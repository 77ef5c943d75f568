"""How large a bump a change of settings may make, and what a plan says of a block that bumps."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from gateway.engine.planning.task import relay_step_of
from gateway.errors import RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.tuning.bumps import Instant, Jump, jump
from gateway.tuning.settings import Settings

ROOM_SHARE = 0.25
"""Of the way from the setpoint to the nearer stop limit."""
LEAST_OUTPUT = 0.25
"""Of the output's range."""
MEMORY_HOLDS = 0.25
"""By then a bump shows in the PV."""
USUAL_FACTOR = 3.0
"""A plan allows time for each trial to change ki by so much."""


class Allowance(NamedTuple):
    bump: float
    """For one write, in output units."""
    error: float
    """No step pushes the PV further from its setpoint while it is this far off."""


def allowance(unit_io: UnitIO, now: Instant, i: int) -> Allowance:
    """A bump acts as a load step. It may be half the approved one, or as large as a setpoint step's kick."""
    loop, settings = unit_io.unit.loops[i], now.settings
    room = min(now.sp[i] - loop.pv_limits[0], loop.pv_limits[1] - now.sp[i])
    error = float(np.clip(ROOM_SHARE * room, loop.scale / 10, loop.scale))
    gain = max(abs(settings.kp[i, i]), abs(settings.ki[i, i]) * unit_io.unit.hold / 20)
    half_load = abs(loop.load_step) / 2 * error / loop.scale
    return Allowance(max(min(float(gain) * error, relay_step_of(loop)), half_load), error)


def instant(unit_io: UnitIO, values: Values, settings: Settings, i: int, time: float = 0.0) -> Instant:
    """A PV or a setpoint that cannot be read counts as no error."""
    pairs = list(zip(unit_io.sp, unit_io.pv, strict=True))
    sp = np.array([values.get(sp, values.get(pv, 0.0)) for sp, pv in pairs])
    pv = np.array([values.get(name, level) for name, level in zip(unit_io.pv, sp, strict=True)])
    return Instant(time, settings, sp, pv, values.get(unit_io.op[i], unit_io.unit.loops[i].op_limits[1]))


def jump_to(unit_io: UnitIO, now: Instant, new: Settings, i: int) -> Jump:
    return jump(now, new, i, LEAST_OUTPUT * unit_io.unit.loops[i].op_width)


def bumping(unit_io: UnitIO) -> list[int]:
    """The loops whose blocks are declared to bump."""
    return [i for i, loop in enumerate(unit_io.unit.loops) if loop.form.bumps in ("proportional", "integral")]


def manual_obstacle(unit_io: UnitIO, i: int) -> str | None:
    loop = unit_io.unit.loops[i]
    if loop.form.transfers_smoothly:
        return None
    return (
        f"loop {loop.name} must be in auto while its settings change, since its block has no bumpless transfer "
        "(form.bumpless_manual) and in manual nothing would absorb the bump"
    )


def step_obstacle(unit_io: UnitIO, values: Values, signal: str) -> str | None:
    """Why a declared block's tag cannot be moved from its value in small enough steps; None if it can."""
    i, col, _ = unit_io.places[signal]
    loop = unit_io.unit.loops[i]
    if i in bumping(unit_io) and i in dict(unit_io.unit.cascades).values():
        return f"loop {loop.name} bumps (form.bump), and small steps are not certified for the inner loop of a cascade"
    if loop.form.bumps != "integral":
        return None
    now = instant(unit_io, values, unit_io.settings(values), i)
    if col != i or not now.settings.ki[i, i]:
        cause = "it has couplings" if col != i else "its integral action is off"
        return f"loop {loop.name} rescales its stored integral (form.bump), which cannot be worked out because {cause}"
    count, most = math.copysign(unit_io.rounding(signal).step, values[signal]), 2 * allowance(unit_io, now, i).bump
    size = abs(sum(jump_to(unit_io, now, unit_io.settings({**values, signal: values[signal] + count}), i)))
    if size <= most:
        return None
    return (
        f"the smallest change of {signal}, {abs(count):g} from {values[signal]:g}, would bump the output by "
        f"{size:.3g}, and the approved steps allow {most:.3g}; give the tag a finer scale, or raise setpoint_step"
    )


class Bumps(NamedTuple):
    warnings: list[str]
    time: float
    """The plant time that a usual change of settings takes, one way."""


def planned_bumps(unit_io: UnitIO, values: Values, written: Collection[str], opened: Collection[int]) -> Bumps:
    """`opened` are the loops that the plan tests in manual. Raises RefusedError if a bump could not be bounded."""
    unit, settings, auto = unit_io.unit, unit_io.settings(values), unit_io.in_auto(values)
    tuned: Mapping[str, int] = {name: slot.row for slot, name in unit_io.slots.items() if name in written}
    problems = [manual_obstacle(unit_io, i) for i in sorted(set(tuned.values())) if i in opened or not auto[i]]
    problems += [step_obstacle(unit_io, values, signal) for signal in tuned]
    if any(problems):
        raise RefusedError("; ".join(dict.fromkeys(filter(None, problems))))
    warnings, time = [], 0.0
    for i in (i for i in bumping(unit_io) if i in tuned.values()):
        loop, now = unit.loops[i], instant(unit_io, values, settings, i)
        allowed, largest = allowance(unit_io, now, i), max(relay_step_of(loop), abs(loop.load_step) / 2)
        warning = (
            f"Loop {loop.name} bumps its output when its settings change, so they go in, and come back, in steps "
            f"that each move it by about {allowed.bump:.3g} (up to {largest:.3g} at higher gains)."
        )
        if loop.form.bumps == "integral":
            steps = math.log(USUAL_FACTOR) * abs(now.op) / allowed.bump
            own = max(steps * MEMORY_HOLDS * unit.hold / 2, abs(now.op / float(settings.ki[i, i])) / allowed.error)
            warning += (
                f" Tripling ki takes about {own:.3g} {unit_io.site.time_unit}, and a stop takes as long to undo it."
            )
            time += own
        warnings.append(warning + (" The watchdog must keep the output steady when it acts." * unit_io.has_watchdog))
    return Bumps(warnings, time)
