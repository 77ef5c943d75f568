"""Spots values that are out of bounds, or that a wrong address, type or byte order would give."""

from gateway.links.unit_io import UnitIO, Values

SMALLEST, LARGEST = 1e-15, 1e15
"""Swapped bytes usually turn a float into something outside these sizes."""
HINT = "check its address, type, scale and byte order"


def implausible(unit_io: UnitIO, values: Values) -> list[str]:
    """Signals that are missing from `values` are passed over."""
    problems = [
        f"{signal} reads {value:g}, which is implausible; {HINT}"
        for signal, value in values.items()
        if value
        and not SMALLEST < abs(value) < LARGEST
        and signal not in (*unit_io.pv, *unit_io.op, *unit_io.outside_limits)
    ]
    for i, loop in enumerate(unit_io.unit.loops):
        slack = 0.1 * loop.op_width
        bounded = [
            (unit_io.pv[i], "pv_limits", loop.pv_limits),
            (unit_io.sp[i], "pv_limits", loop.pv_limits),
            (unit_io.op[i], "op_limits", (loop.op_limits[0] - slack, loop.op_limits[1] + slack)),
            (unit_io.unit.signal(i, "weight"), "0 to 1", (0.0, 1.0)),
        ]
        for signal, key, (low, high) in bounded:
            if signal in values and not low <= values[signal] <= high:
                problems.append(f"{signal} reads {values[signal]:g}, outside {key}; if it is not so, {HINT}")
        mode = values.get(unit_io.mode[i])
        name = None if mode is None else unit_io.mode_names(i).get(mode, "other")
        if name == "cascade" and not any(each.feeds == loop.name for each in unit_io.unit.loops):
            problems.append(f'{loop.name} is in cascade: add its outer loop to the unit, with feeds = "{loop.name}"')
        elif name == "other" or (name == "initialising" and not loop.feeds):
            shown = repr(unit_io.channel.port.text(unit_io.mode[i])) if isinstance(loop.form.auto, str) else f"{mode:g}"
            problems.append(
                f"{unit_io.mode[i]} reads {shown}, which is neither auto ({loop.form.auto}) "
                f"nor manual ({loop.form.manual})"
            )
    return problems + beyond_outside_limits(unit_io, values)


def beyond_limits(unit_io: UnitIO, values: Values) -> list[str]:
    """The PVs and outside measurements that would stop a session."""
    own = {signal: loop.pv_limits for signal, loop in zip(unit_io.pv, unit_io.unit.loops, strict=True)}
    return _beyond(own, values) + beyond_outside_limits(unit_io, values)


def beyond_outside_limits(unit_io: UnitIO, values: Values) -> list[str]:
    return _beyond({signal: each.limits for signal, each in unit_io.outside_limits.items()}, values)


def _beyond(limits: dict[str, tuple[float, float]], values: Values) -> list[str]:
    return [
        f"{signal} reads {values[signal]:g}, outside its limits {low:g} to {high:g}"
        for signal, (low, high) in limits.items()
        if signal in values and not low <= values[signal] <= high
    ]


def differences(unit_io: UnitIO, wanted: Values, values: Values) -> list[str]:
    return [
        f"{signal} is {values[signal]:g}, not {value:g}"
        for signal, value in wanted.items()
        if not unit_io.same(signal, values[signal], value)
    ]
