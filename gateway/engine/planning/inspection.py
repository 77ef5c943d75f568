"""A read-only look at a unit."""

from typing import Any

from gateway.engine.planning.obstacles import obstacles
from gateway.engine.planning.plausibility import implausible
from gateway.errors import RefusedError
from gateway.links.port import LinkError
from gateway.links.unit_io import UnitIO
from gateway.site.tags import COMMIT, WRITE


async def inspect(unit_io: UnitIO) -> dict[str, Any]:
    """Each tag's value, the running settings, and whatever would stand in the way of a session."""
    report: dict[str, Any] = {"name": unit_io.unit.name, "tags": [], "loops": [], "settings": None, "warnings": []}
    try:
        readings = dict(zip(unit_io.tags, await unit_io.channel.read(tuple(unit_io.tags)), strict=True))
    except LinkError as error:
        return report | {"problems": [f"connection {unit_io.channel.name}: {error}"]}
    report["tags"] = [
        {
            "signal": signal,
            "tag": unit_io.location(signal),
            "value": None if problem else value,
            "problem": problem,
        }
        for signal, (value, problem) in readings.items()
    ]
    problems: list[str] = []
    for signal, (_, problem) in readings.items():
        if problem and signal.endswith((WRITE, COMMIT)):
            report["warnings"].append(f"{signal}: {problem}. That does no harm if it is write-only.")
        elif problem:
            problems.append(f"{signal}: {problem}")
    values = {signal: readings[signal].value for signal in unit_io.sampled if not readings[signal].problem}
    problems += implausible(unit_io, values)
    if len(values) < len(unit_io.sampled):
        return report | {"problems": problems}
    for i, loop in enumerate(unit_io.unit.loops):
        mode = unit_io.mode_names(i).get(values[unit_io.mode[i]], "other")
        signals = {"sp": unit_io.sp[i], "pv": unit_io.pv[i], "op": unit_io.op[i]}
        report["loops"].append({"name": loop.name, "mode": mode} | {key: values[name] for key, name in signals.items()})
    try:
        report["settings"] = unit_io.settings(values).to_json()
        blocking, narrowing = await obstacles(unit_io, values)
        problems += blocking
        report["warnings"] += narrowing
    except RefusedError as error:
        problems.append(str(error))
    return report | {"problems": problems}
