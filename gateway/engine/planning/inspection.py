"""A read-only look at a unit."""

from typing import Any

from gateway.engine.planning.plausibility import implausible
from gateway.errors import RefusedError
from gateway.links.port import LinkError
from gateway.links.unit_io import UnitIO


async def inspect(unit_io: UnitIO) -> dict[str, Any]:
    """Each tag's value, the running settings, and whatever would stand in the way of a session."""
    report: dict[str, Any] = {"name": unit_io.unit.name, "tags": [], "loops": [], "settings": None}
    try:
        readings = dict(zip(unit_io.tags, await unit_io.channel.read(tuple(unit_io.tags)), strict=True))
    except LinkError as error:
        return report | {"problems": [f"connection {unit_io.channel.name}: {error}"]}
    report["tags"] = [
        {
            "signal": signal,
            "tag": unit_io.address(signal),
            "value": None if problem else value,
            "problem": problem,
        }
        for signal, (value, problem) in readings.items()
    ]
    problems = [f"{signal}: {reading.problem}" for signal, reading in readings.items() if reading.problem]
    values = {signal: readings[signal].value for signal in unit_io.sampled if not readings[signal].problem}
    problems += implausible(unit_io, values)
    if len(values) < len(unit_io.sampled):
        return report | {"problems": problems}
    for i, loop in enumerate(unit_io.unit.loops):
        names = {unit_io.mode_code(i, auto=True): "auto", unit_io.mode_code(i, auto=False): "manual"}
        mode = names.get(values[unit_io.mode[i]], "other")
        signals = {"sp": unit_io.sp[i], "pv": unit_io.pv[i], "op": unit_io.op[i]}
        report["loops"].append({"name": loop.name, "mode": mode} | {key: values[name] for key, name in signals.items()})
    try:
        report["settings"] = unit_io.settings(values).to_json()
    except RefusedError as error:
        problems.append(str(error))
    return report | {"problems": problems}
