"""How far a session may move each setting: by the site file, and by what its tag can hold."""

import math
from contextlib import suppress
from itertools import product

from gateway.errors import RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.site.loops import Tunable
from gateway.site.schema import Unit
from gateway.tuning.forms import FormError, Gains
from gateway.tuning.pid_blocks import Slot
from gateway.tuning.rounding import Rounding
from gateway.tuning.settings import GAINS, Box, Parameter, Settings

KP_REACH, KI_REACH = 30.0, 100.0
"""With no range in the site file, a gain may go to this many times its running value, either way."""
Ranges = dict[str, tuple[float, float]]


def limits_of(unit: Unit, running: Settings) -> Box:
    """The box that no tried setting may leave. Whatever has no tag or no range stays as it runs."""
    ranges: dict[Parameter, tuple[float, float]] = {}
    for i, loop in enumerate(unit.loops):
        ranges |= _default_ranges(unit, running, i)
        elements: list[tuple[int, Tunable]] = [
            (i, loop),
            *((unit.index_of(c.error), c) for c in loop.coupling),
        ]
        for j, element in elements:
            given = {name: getattr(element, f"{name}_range") for name in GAINS}
            ranges |= {Parameter(name, i, j): given[name] for name in GAINS if given[name]}
        if loop.tags.weight:
            ranges[Parameter("b", i, i)] = loop.weight_range
        if loop.period_range:
            ranges[Parameter("dt", i, i)] = loop.period_range
    return Box.around(*(running.with_values((p, ends[end]) for p, ends in ranges.items()) for end in (0, 1)))


def _default_ranges(unit: Unit, running: Settings, i: int) -> dict[Parameter, tuple[float, float]]:
    loop, kp, ki = unit.loops[i], running.kp[i, i], running.ki[i, i]
    if not kp and not ki and not (loop.kp_range and loop.ki_range):
        raise RefusedError(f"loop {loop.name} has no gains to start from: give it a kp_range and a ki_range")
    return {
        Parameter("kp", i, i): (kp / KP_REACH, kp * KP_REACH or ki * unit.hold),
        Parameter("ki", i, i): (ki / KI_REACH, ki * KI_REACH or kp / running.dt[i]),
    }


def tuning_ranges(unit_io: UnitIO, values: Values) -> Ranges:
    """What a plan asks approval for, in the blocks' own form."""
    wanted = wanted_ranges(unit_io, values)
    return {signal: narrowed(unit_io.rounding(signal), *span) for signal, span in wanted.items()}


def narrowed(held: Rounding, low: float, high: float) -> tuple[float, float]:
    """The range as the tag holds it. It does not round down to zero, which would switch a term off."""
    one_sign = low * high > 0

    def fit(end: float) -> float:
        end = min(max(end, held.low), held.high)
        if not held.step:
            return end
        stored = held.nearest(end)
        if one_sign and abs(stored) < held.step / 2:
            stored += math.copysign(held.step, end)
        return float(f"{stored:.12g}")

    return fit(low), fit(high)


def wanted_ranges(unit_io: UnitIO, values: Values) -> Ranges:
    """The native values at the corners of each element's box, whatever the tags can hold."""
    running = unit_io.settings(values)
    limits = limits_of(unit_io.unit, running)
    reach = Box.around(running, limits.low, limits.high)
    blocks, free = unit_io.blocks(), reach.free_parameters()
    seen: dict[Slot, list[float]] = {slot: [values[name]] for slot, name in unit_io.slots.items()}
    for (row, col), form in blocks.forms.items():
        gains = [Parameter(name, row, col) for name in GAINS]
        for corner in product(*(_extremes(reach, gain) for gain in gains)) if set(gains) & set(free) else ():
            with suppress(FormError):
                for role, value in form.to_native(Gains(*corner)).items():
                    # A series block's numbers peak where Ti = 4·Td, inside the box, at up to twice or half.
                    widths = (0.5, 2.0) if form.structure == "series" and corner[2] else (1.0,)
                    seen.get(Slot(row, col, role), []).extend(value * width for width in widths)
    for name, row, col in free:
        if name in ("b", "dt"):
            role, per = ("weight", 1.0) if name == "b" else ("period", blocks.period_units[row])
            seen[Slot(row, col, role)] += [end[Parameter(name, row, col)] / per for end in (reach.low, reach.high)]
    spans = {unit_io.slots[slot]: (float(min(each)), float(max(each))) for slot, each in seen.items()}
    return {signal: span for signal, span in spans.items() if not unit_io.same(signal, *span)}


def _extremes(reach: Box, gain: Parameter) -> set[float]:
    """A range that touches zero gets a point just beside it too, where a band or a reset time is longest."""
    low, high = reach.low[gain], reach.high[gain]
    return {low, high} | ({1e-6 * low, 1e-6 * high} if low <= 0 <= high else set())
