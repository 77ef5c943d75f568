"""Spots values that a wrong address, type or byte order would give."""

from gateway.engine.wiring import Values, Wiring

SMALLEST, LARGEST = 1e-15, 1e15
"""Swapped bytes usually turn a float into something outside these sizes."""
HINT = "check its address, type, scale and byte order"


def implausible(wiring: Wiring, values: Values) -> list[str]:
    """Signals that are missing from `values` are passed over."""
    problems = [
        f"{signal} reads {value:g}, which is implausible; {HINT}"
        for signal, value in values.items()
        if value and not SMALLEST < abs(value) < LARGEST and signal not in (*wiring.pv, *wiring.op)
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
    return problems
