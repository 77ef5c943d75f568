"""Narrows a plan to the test of one set of settings."""

from itertools import pairwise

from gateway.engine.documents import Plan, Tested
from gateway.engine.meaning import data_digest
from gateway.engine.planning.drafting import Options
from gateway.links.unit_io import UnitIO
from gateway.site.loops import LoopGoal, Metrics
from gateway.tuning.route import Route


def with_aim_of(source: Plan, options: Options) -> Options:
    """A test is measured as the session that it comes from was, unless it says otherwise."""
    goals = {
        loop.name: LoopGoal.model_construct(goal=loop.goal, band=loop.band, flow_change=loop.flow_change)
        for loop in source.loops
    }
    weights = {name: Metrics(**each) for name, each in source.weights.items()} if source.weighted else {}
    style = options.style or (options.test and options.test.style) or source.style
    update = {"goals": goals | options.goals, "weights": weights | options.weights, "style": style, "budget": 2}
    return options.model_copy(update=update)


def narrowed_to(plan: Plan, unit_io: UnitIO, tested: Tested, route: Route, warning: str | None) -> Plan:
    """Each tuning tag may take only values between those on the certified way."""
    blocks, states = unit_io.blocks(), [plan.baseline.settings(), *(hop.target for hop in route.hops)]
    passed: dict[str, list[float]] = {}
    for old, new in pairwise(states):
        for write in blocks.writes(old, new):
            signal = unit_io.slots[write.slot]
            passed.setdefault(signal, [plan.start[signal]]).append(write.value)
    writes = [
        each.model_copy(update={"low": min(way), "high": max(way)}) if way else each
        for each in plan.writes
        if (way := passed.get(each.signal)) or each.signal not in unit_io.slots.values()
    ]
    words = [
        *(_move(plan, step.loop, step.kind, step.size) for step in plan.steps),
        "Each move goes on and off at random moments, on all loops at once.",
        f"First the running settings are tested briefly, to check that the plant still agrees with the model of "
        f"session {tested.session}. If it does not, the session ends there.",
        "Then one trial runs on these settings, and on no others:",
        *(f"{signal}: {way[-1]:.4g}, where it is {way[0]:.4g} now." for signal, way in passed.items()),
    ]
    warnings = [
        *plan.warnings,
        "These settings were chosen by hand. Of the aims and limits below, only the disk margin binds them.",
        *filter(None, [warning]),
    ]
    update = {"tested": tested, "writes": writes, "words": words, "warnings": warnings, "max_trips": 0}
    return plan.model_copy(update=update | {"data_digest": data_digest(unit_io)})


def _move(plan: Plan, index: int, kind: str, size: float) -> str:
    loop = plan.loops[index]
    what, unit = ("the setpoint moves", loop.pv_unit) if kind == "setpoint" else ("the output is offset", loop.op_unit)
    return f"{loop.name}: {what} by at most {size:+.4g} {unit}".rstrip() + "."
