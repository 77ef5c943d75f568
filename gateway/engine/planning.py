"""Drafts the plan that an operator approves: every tag, range, step and limit, as JSON."""

from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from itertools import product
from typing import Annotated, Any

from pydantic import Field

from gateway.engine.briefing import experiment_of, limits_of, relay_step_of
from gateway.engine.errors import RefusedError
from gateway.engine.meaning import meaning_of
from gateway.engine.plausibility import implausible
from gateway.engine.wiring import Values, Wiring
from gateway.plans.methods import METHODS
from gateway.plans.outline import Outline, Situation
from gateway.plans.requests import PlanError
from gateway.site.loading import InputError
from gateway.site.loops import Goal, Metrics
from gateway.site.schema import Budget
from gateway.store.database import digest, now, stamp
from gateway.tables import NonNegative, Table, Whole
from gateway.tuning.aim import MOST_LOSS, StyleName
from gateway.tuning.blocks import Slot
from gateway.tuning.experiment import Step
from gateway.tuning.forms import FormError, Gains
from gateway.tuning.settings import GAINS, Box, Parameter

PREFLIGHT_HOLDS = 3.0
"""The longest wait for a quiet plant."""
Ranges = dict[str, tuple[float, float]]


class Options(Table):
    """What an engineer may choose for one session; the site file supplies the rest."""

    method: str | None = None
    budget: Budget | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**31)] = 0
    weights: dict[str, Metrics] = Field(default_factory=dict)
    """By loop name."""
    style: StyleName | None = None
    goals: dict[str, Goal] = Field(default_factory=dict)
    """By loop name."""
    max_loop_loss: NonNegative | None = None
    comment: Annotated[str, Field(max_length=2000)] = ""


def site_digest(wiring: Wiring) -> str:
    """Changes when the site file says anything new about the unit."""
    unit = wiring.unit.model_dump(mode="json", exclude={"simulator"}, exclude_defaults=True)
    return digest([wiring.site.time_unit, unit])


def draft_plan(wiring: Wiring, values: Values, options: Options, requested_by: str) -> dict[str, Any]:
    unit, tuning = wiring.unit, wiring.unit.tuning
    name, budget = options.method or tuning.method, options.budget or tuning.budget
    if name not in METHODS:
        raise InputError(f"method: {name!r} is not one of {', '.join(METHODS)}")
    if problems := implausible(wiring, values):
        raise RefusedError("; ".join(problems))
    running, auto, experiment = wiring.settings(values), wiring.in_auto(values), experiment_of(unit)
    names = tuple(loop.name for loop in unit.loops)
    try:
        table = getattr(unit.method, name, None)
        situation = Situation(names, auto, experiment, unit.hold, unit.sample, budget, table, unit.model is not None)
        outline = METHODS[name].outline(situation)
    except PlanError as error:
        raise InputError(f"unit[{unit.name}]: method {name}: {error}") from error
    limits = limits_of(unit, running)
    ranges = _tuning_ranges(wiring, values, Box.around(running, limits.low, limits.high)) if outline.tunes else {}
    ranges |= _relay_ranges(wiring, values, outline.manual_tests)
    ranges |= _step_ranges(wiring, values, outline.steps)
    expected, longest = _durations(wiring, outline)
    losses = options.max_loop_loss, tuning.max_loop_loss, MOST_LOSS if tuning.limits else None
    goals = _goals(wiring, values, options)
    if name != "guided" and any(goal["goal"] == "averaging" for goal in goals):
        raise InputError(f'unit[{unit.name}]: method {name} cannot tune for goal = "averaging"; use guided')
    weighted = bool(options.weights) or unit.states_weights()
    return {
        "site": wiring.site.name,
        "site_digest": site_digest(wiring),
        "meaning": meaning_of(wiring),
        "unit": unit.name,
        "method": name,
        "budget": budget,
        "seed": options.seed,
        "comment": options.comment,
        "requested_by": requested_by,
        "created_at": stamp(),
        "expires_at": stamp(now() + timedelta(seconds=wiring.site.server.approval_ttl)),
        "time_unit": wiring.site.time_unit,
        "sample": unit.sample,
        "paced": unit.paced,
        "relative": tuning.relative,
        "simulated": unit.simulator is not None,
        "expected_time": expected,
        "deadline": longest,
        "margin": tuning.margin,
        "style": options.style or tuning.style,
        "limits": tuning.limits,
        "max_loop_loss": next((loss for loss in losses if loss is not None), None),
        "max_trips": unit.guards.max_trips,
        "weights": _weights(wiring, options),
        "weighted": weighted or name != "guided",
        "baseline": running.to_json(),
        "start": {signal: values[signal] for signal in wiring.held},
        "loops": [_describe_loop(wiring, i, auto[i], i in outline.manual_tests) | goals[i] for i in wiring.loops],
        "steps": [asdict(step) for step in outline.steps],
        "test": asdict(outline.test) if outline.test else None,
        "experiments": outline.experiments,
        "words": list(outline.words),
        "needs_quiet": outline.needs_quiet,
        "writes": [
            describe_signal(wiring, signal) | {"now": values[signal], "low": low, "high": high}
            for signal, (low, high) in ranges.items()
        ],
        "interlock": wiring.address(wiring.interlock) if wiring.interlock in wiring.tags else None,
        "outside_limits": [
            {"name": each.name, "tag": wiring.address(signal), "limits": each.limits}
            for signal, each in wiring.outside_limits.items()
        ],
        "watchdog": _describe_watchdog(wiring),
        "warnings": _watchdog_warnings(wiring, [i for i in outline.manual_tests if auto[i]])
        + _form_warnings(names, auto, outline),
    }


def describe_signal(wiring: Wiring, signal: str) -> dict[str, Any]:
    """`loop` is the loop whose output it bears on, and `source` the one whose error it acts on."""
    row, col, role = wiring.places[signal]
    return {"signal": signal, "tag": wiring.address(signal), "loop": row, "source": col, "role": role}


def _weights(wiring: Wiring, options: Options) -> dict[str, dict[str, float]]:
    weights = {loop.name: loop.weights for loop in wiring.unit.loops}
    if unknown := options.weights.keys() - weights.keys():
        raise InputError(f"weights: unit {wiring.unit.name} has no loop {min(unknown)!r}")
    result = {name: each.model_dump() for name, each in (weights | options.weights).items()}
    if not any(weight for each in result.values() for weight in each.values()):
        raise InputError("weights: all are zero, so there is nothing to tune for")
    return result


def _goals(wiring: Wiring, values: Values, options: Options) -> list[dict[str, Any]]:
    """Each loop's goal, with the defaults of an averaging one filled in."""
    if unknown := options.goals.keys() - {loop.name for loop in wiring.unit.loops}:
        raise InputError(f"goals: unit {wiring.unit.name} has no loop {min(unknown)!r}")
    goals: list[dict[str, Any]] = []
    for loop, setpoint in zip(wiring.unit.loops, (values[name] for name in wiring.sp), strict=True):
        asked, band, flow_change = options.goals.get(loop.name, loop), None, None
        if asked.goal == "averaging":
            room = min(setpoint - loop.pv_limits[0], loop.pv_limits[1] - setpoint)
            band = asked.band or loop.band or room / 2
            flow_change = asked.flow_change or loop.flow_change or loop.op_width / 10
            if band > room:
                raise InputError(f"loop {loop.name}: a band of {band:g} about {setpoint:g} would leave pv_limits")
        goals.append({"goal": asked.goal, "band": band, "flow_change": flow_change})
    return goals


def _describe_loop(wiring: Wiring, i: int, auto: bool, relayed: bool) -> dict[str, Any]:
    loop = wiring.unit.loops[i]
    shown = {"name", "description", "pv_unit", "op_unit", "pv_limits", "op_limits", "form", "action"}
    return loop.model_dump(mode="json", include=shown) | {
        "auto": auto,
        "relay_step": relay_step_of(loop) if relayed else None,
    }


def _durations(wiring: Wiring, outline: Outline) -> tuple[float, float]:
    """The expected plant time if the whole budget is spent, and the deadline."""
    unit = wiring.unit
    # On the wall clock, computing and writing take plant time too.
    computing = 0 if unit.paced else (outline.experiments + len(outline.manual_tests) + 1) * 120 / wiring.seconds
    longest = unit.tuning.max_time or PREFLIGHT_HOLDS * unit.hold + outline.longest_time + computing
    return min(unit.hold / 2 + outline.expected_time, longest), longest


def _tuning_ranges(wiring: Wiring, values: Values, reach: Box) -> Ranges:
    """The native values at the corners of each element's box."""
    blocks, free = wiring.blocks(), reach.free_parameters()
    seen: dict[Slot, list[float]] = {slot: [values[name]] for slot, name in wiring.slots.items()}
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
    spans = {wiring.slots[slot]: (float(min(each)), float(max(each))) for slot, each in seen.items()}
    return {signal: span for signal, span in spans.items() if not wiring.same(signal, *span)}


def _extremes(reach: Box, gain: Parameter) -> set[float]:
    """A range that touches zero gets a point just beside it too, where a band or a reset time is longest."""
    low, high = reach.low[gain], reach.high[gain]
    return {low, high} | ({1e-6 * low, 1e-6 * high} if low <= 0 <= high else set())


def _step_ranges(wiring: Wiring, values: Values, steps: tuple[Step, ...]) -> Ranges:
    ranges: Ranges = {}
    for step in steps:
        loop = wiring.unit.loops[step.loop]
        signal = (wiring.sp if step.kind == "setpoint" else wiring.load)[step.loop]
        low, high = ranges[signal] = (values[signal] + min(step.size, 0), values[signal] + max(step.size, 0))
        if step.kind == "setpoint" and not loop.pv_limits[0] < low < high < loop.pv_limits[1]:
            raise RefusedError(f"loop {loop.name}: setpoint_step from {values[signal]:g} would leave pv_limits")
    return ranges


def _relay_ranges(wiring: Wiring, values: Values, loops: tuple[int, ...]) -> Ranges:
    ranges: Ranges = {}
    for i in loops:
        loop, output = wiring.unit.loops[i], values[wiring.op[i]]
        # In auto, the output will have moved by the time its test starts.
        swing = relay_step_of(loop) * (2 if wiring.in_auto(values)[i] else 1)
        ranges[wiring.op[i]] = (
            max(output - swing, loop.op_limits[0]),
            min(output + swing, loop.op_limits[1]),
        )
        codes = (wiring.mode_code(i, auto=True), wiring.mode_code(i, auto=False))
        ranges[wiring.mode[i]] = (min(codes), max(codes))
        if loop.setpoint_tracking:
            ranges[wiring.sp[i]] = (values[wiring.sp[i]], values[wiring.sp[i]])
    return ranges


def _describe_watchdog(wiring: Wiring) -> dict[str, Any] | None:
    if not wiring.has_watchdog:
        return None
    tags = {"heartbeat": wiring.address(wiring.heartbeat), "owner": wiring.address(wiring.owner)}
    return tags | {"timeout": wiring.unit.guards.watchdog_timeout}


def _watchdog_warnings(wiring: Wiring, opened: list[int]) -> list[str]:
    if wiring.has_watchdog:
        return []
    if not opened:
        return ["No watchdog: if the gateway dies, trial settings and steps stay until it is started again."]
    names = ", ".join(wiring.unit.loops[i].name for i in opened)
    if not wiring.unit.guards.allow_manual_without_watchdog:
        raise RefusedError(
            f"this method takes {names} to manual, and the unit has no watchdog to close the loop if the gateway "
            "dies; map one, or set guards.allow_manual_without_watchdog"
        )
    return [f"No watchdog: if the gateway dies during a relay test, the loop under test ({names}) stays in manual."]


def _form_warnings(names: tuple[str, ...], auto: tuple[bool, ...], outline: Outline) -> list[str]:
    """A loop shows its control law only while it is stepped in auto."""
    stepped = {step.loop for step in outline.steps if auto[step.loop]}
    blind = ", ".join(names[i] for i in outline.manual_tests if i not in stepped)
    warning = (
        f"Check the site file's PID form, units and action for {blind}. "
        "The gateway cannot test them until new settings are running."
    )
    return [warning] if blind else []
