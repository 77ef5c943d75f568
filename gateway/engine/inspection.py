"""A read-only look at a unit."""

from typing import Any

from gateway.engine.errors import RefusedError
from gateway.engine.plausibility import implausible
from gateway.engine.wiring import Wiring
from gateway.links.port import LinkError


async def inspect(wiring: Wiring) -> dict[str, Any]:
    """Each tag's value, the running settings, and whatever would stand in the way of a session."""
    report: dict[str, Any] = {"name": wiring.unit.name, "tags": [], "loops": [], "settings": None}
    try:
        readings = dict(zip(wiring.tags, await wiring.channel.read(tuple(wiring.tags)), strict=True))
    except LinkError as error:
        return report | {"problems": [f"connection {wiring.channel.name}: {error}"]}
    report["tags"] = [
        {
            "signal": signal,
            "tag": wiring.address(signal),
            "value": None if problem else value,
            "problem": problem,
        }
        for signal, (value, problem) in readings.items()
    ]
    problems = [f"{signal}: {reading.problem}" for signal, reading in readings.items() if reading.problem]
    values = {signal: readings[signal].value for signal in wiring.sampled if not readings[signal].problem}
    problems += implausible(wiring, values)
    if len(values) < len(wiring.sampled):
        return report | {"problems": problems}
    for i, loop in enumerate(wiring.unit.loops):
        names = {wiring.mode_code(i, auto=True): "auto", wiring.mode_code(i, auto=False): "manual"}
        mode = names.get(values[wiring.mode[i]], "other")
        signals = {"sp": wiring.sp[i], "pv": wiring.pv[i], "op": wiring.op[i]}
        report["loops"].append({"name": loop.name, "mode": mode} | {key: values[name] for key, name in signals.items()})
    try:
        report["settings"] = wiring.settings(values).to_json()
    except RefusedError as error:
        problems.append(str(error))
    return report | {"problems": problems}
