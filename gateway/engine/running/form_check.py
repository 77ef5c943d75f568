"""Refuses a site file whose form, units or action disagree with what the controller does."""

import numpy as np

from gateway.errors import AbortError
from gateway.links.unit_io import UnitIO
from gateway.tuning.control_law import Strength, term_strengths
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace

TIME_MIXUPS = {60: "minutes and seconds", 1000: "seconds and milliseconds", 3600: "hours and seconds"}


def check_forms(unit_io: UnitIO, trace: Trace, settings: Settings) -> set[int]:
    """The trace must have run on these settings throughout. Returns the loops whose form it confirms."""
    unit, confirmed = unit_io.unit, set()
    for i, loop in enumerate(unit.loops):
        if not trace.auto[:, i].all():
            continue
        strengths = term_strengths(trace, settings, i, np.array(loop.op_limits), unit.hold)
        if any(each and each.contradicts for each in strengths):
            raise AbortError("form", f"loop {loop.name}: {_complaint(strengths, settings, i)}")
        if any(each and each.confirms for each in strengths):
            confirmed.add(i)
    return confirmed


def form_notes(unit_io: UnitIO, confirmed: set[int]) -> list[str]:
    unproved = [loop.name for i, loop in enumerate(unit_io.unit.loops) if i not in confirmed]
    return [f"Too little moved to confirm the site file's form for: {', '.join(unproved)}."] if unproved else []


def _complaint(strengths: list[Strength | None], settings: Settings, i: int) -> str:
    stated = {"kp": settings.kp[i, i], "ki": settings.ki[i, i]}
    seen = [
        f"{name} is {value:.4g} by the site file but acts as {each.ratio * value:.3g}"
        for (name, value), each in zip(stated.items(), strengths, strict=True)
        if each and each.contradicts
    ]
    gain, reset = strengths
    if any(each and each.ratio + each.spread < 0 for each in strengths):
        hint = "the controller acts the other way: check action"
    elif gain and gain.contradicts:
        hint = "check form.proportional (gain or band), form.scaling with the spans, weight, and the byte order"
    else:
        factor = max(reset.ratio, 1 / max(reset.ratio, 1e-9)) if reset else 1.0
        mixups = [f" ({names} look mixed up)" for size, names in TIME_MIXUPS.items() if 0.6 < factor / size < 1.7]
        hint = f"check form.time_unit{''.join(mixups)}, form.reset and form.structure"
    return f"{' and '.join(seen)}; {hint}"
