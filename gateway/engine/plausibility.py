"""Spots values that are out of bounds, or that a wrong address, type or byte order would give."""

from gateway.engine.wiring import Values, Wiring

SMALLEST, LARGEST = 1e-15, 1e15
"""Swapped bytes usually turn a float into something outside these sizes."""
HINT = "check its address, type, scale and byte order"


def implausible(wiring: Wiring, values: Values) -> list[str]:
    """Signals that are missing from `values` are passed over."""
    problems = [
        f"{signal} reads {value:g}, which is implausible; {HINT}"
        for signal, value in values.items()
        if value
        and not SMALLEST < abs(value) < LARGEST
        and signal not in (*wiring.pv, *wiring.op, *wiring.outside_limits)
    ]
    for i, loop in enumerate(wiring.unit.loops):
        slack = 0.1 * loop.op_width
        bounded = [
            (wiring.pv[i], "pv_limits", loop.pv_limits),
            (wiring.sp[i], "pv_limits", loop.pv_limits),
            (wiring.op[i], "op_limits", (loop.op_limits[0] - slack, loop.op_limits[1] + slack)),
            (wiring.unit.signal(i, "weight"), "0 to 1", (0.0, 1.0)),
        ]
        for signal, key, (low, high) in bounded:
            if signal in values and not low <= values[signal] <= high:
                problems.append(f"{signal} reads {values[signal]:g}, outside {key}; if it is not so, {HINT}")
        if (mode := values.get(wiring.mode[i])) not in (None, loop.form.auto, loop.form.manual):
            problems.append(
                f"{wiring.mode[i]} reads {mode:g}, which is neither auto ({loop.form.auto}) "
                f"nor manual ({loop.form.manual})"
            )
    return problems + beyond_outside_limits(wiring, values)


def beyond_limits(wiring: Wiring, values: Values) -> list[str]:
    """The PVs and outside measurements that would stop a session."""
    own = {signal: loop.pv_limits for signal, loop in zip(wiring.pv, wiring.unit.loops, strict=True)}
    return _beyond(own, values) + beyond_outside_limits(wiring, values)


def beyond_outside_limits(wiring: Wiring, values: Values) -> list[str]:
    return _beyond({signal: each.limits for signal, each in wiring.outside_limits.items()}, values)


def _beyond(limits: dict[str, tuple[float, float]], values: Values) -> list[str]:
    return [
        f"{signal} reads {values[signal]:g}, outside its limits {low:g} to {high:g}"
        for signal, (low, high) in limits.items()
        if signal in values and not low <= values[signal] <= high
    ]
