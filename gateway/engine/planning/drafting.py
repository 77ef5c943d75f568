"""Drafts the plan that an operator approves: every tag, range, step and limit."""

from contextlib import suppress
from datetime import timedelta
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError

from gateway.engine.documents import (
    VERSION,
    OutsideTag,
    Plan,
    PlannedLoop,
    PlannedWrite,
    SettingsTable,
    Signal,
    Watchdog,
)
from gateway.engine.meaning import meaning_of
from gateway.engine.planning.bumps import planned_bumps
from gateway.engine.planning.cascades import cascade_of, opening_ranges, require_closed
from gateway.engine.planning.obstacles import unfit_moves
from gateway.engine.planning.plausibility import implausible
from gateway.engine.planning.ranges import Ranges, tuning_ranges
from gateway.engine.planning.task import experiment_of, relay_step_of
from gateway.errors import InputError, RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.methods.planned_moves import PlannedMoves, Situation
from gateway.methods.registry import METHODS, SIGNED_OFF, TEST, method_for
from gateway.methods.requests import MethodError
from gateway.methods.what_if.question import TestRequest
from gateway.site.loops import LoopGoal, Metrics
from gateway.site.schema import Budget
from gateway.store.database import digest, now, stamp
from gateway.tables import Duration, NonNegative, Number, Table, Whole
from gateway.tuning.aim import MOST_LOSS, StyleName
from gateway.tuning.experiment import Step

PREFLIGHT_HOLDS = 3.0
"""The longest wait for a quiet plant."""
MOST_HOLDS = 100_000
"""A longer time available is a slip of the hand."""


class Options(Table):
    """What an engineer may choose for one session; the site file supplies the rest."""

    method: str | None = None
    budget: Budget | None = None
    max_time: Number | str | None = None
    """The plant time available: a number in the site's time unit, or text such as "8 h"."""
    seed: Annotated[Whole, Field(ge=0, lt=2**31)] = 0
    weights: dict[str, Metrics] = Field(default_factory=dict)
    """By loop name."""
    test: TestRequest | None = None
    """Instead of a method: test just these settings."""
    style: StyleName | None = None
    goals: dict[str, LoopGoal] = Field(default_factory=dict)
    """By loop name."""
    max_loop_loss: NonNegative | None = None
    fresh: bool = False
    """Whether to do without the data of the unit's unfinished sessions."""
    comment: Annotated[str, Field(max_length=2000)] = ""


def site_digest(unit_io: UnitIO) -> str:
    """Changes when the site file says anything new about the unit."""
    unit = unit_io.unit.model_dump(mode="json", exclude={"simulator"}, exclude_defaults=True)
    return digest([unit_io.site.time_unit, unit])


def draft_plan(unit_io: UnitIO, values: Values, options: Options, requested_by: str) -> Plan:
    unit, tuning = unit_io.unit, unit_io.unit.tuning
    name, budget = TEST if options.test else options.method or tuning.method, options.budget or tuning.budget
    if name not in METHODS and not options.test:
        raise InputError(f"method: {name!r} is not one of {', '.join(METHODS)}")
    if problems := implausible(unit_io, values):
        raise RefusedError("; ".join(problems))
    running, auto, experiment = unit_io.settings(values), unit_io.in_auto(values), experiment_of(unit)
    names, cascade = tuple(loop.name for loop in unit.loops), cascade_of(unit)
    if cascade:
        require_closed(unit_io, values, cascade)
    try:
        table, has_model = unit.method.of(name), unit.model is not None
        situation = Situation(names, auto, experiment, unit.hold, unit.sample, budget, table, has_model, cascade)
        moves = method_for(name, cascade=bool(cascade)).moves(situation)
    except MethodError as error:
        raise InputError(f"unit[{unit.name}]: method {name}: {error}") from error
    tunings = tuning_ranges(unit_io, values)
    ranges = tunings if moves.tunes else {}
    ranges |= _relay_ranges(unit_io, values, moves.manual_tests)
    ranges |= _step_ranges(unit_io, values, moves.steps)
    ranges |= opening_ranges(unit_io, values, moves.opening) if moves.opening else {}
    if problems := unfit_moves(unit_io, ranges):
        raise RefusedError("; ".join(problems))
    bumps = planned_bumps(unit_io, values, ranges, moves.manual_tests)
    needed, longest = _durations(unit_io, moves, bumps.time)
    available = _time_available(unit_io, options.max_time)
    deadline = available or tuning.max_time or longest
    losses = options.max_loop_loss, tuning.max_loop_loss, MOST_LOSS if tuning.limits else None
    goals = _goals(unit_io, values, options)
    if name not in SIGNED_OFF and any(goal.goal == "averaging" for goal in goals):
        raise InputError(f'unit[{unit.name}]: method {name} cannot tune for goal = "averaging"; use guided')
    weighted = bool(options.weights) or unit.states_weights()
    moving = unit_io.sp if moves.watches else unit_io.fed_setpoints(values)
    return Plan(
        version=VERSION,
        site=unit_io.site.name,
        site_digest=site_digest(unit_io),
        meaning=meaning_of(unit_io),
        unit=unit.name,
        method=name,
        budget=budget,
        seed=options.seed,
        comment=options.comment,
        requested_by=requested_by,
        created_at=stamp(),
        expires_at=stamp(now() + timedelta(seconds=unit_io.site.server.approval_ttl)),
        time_unit=unit_io.site.time_unit,
        sample=unit.sample,
        paced=unit.paced,
        relative=tuning.relative,
        simulated=unit.simulator is not None,
        expected_time=min(needed, deadline),
        deadline=deadline,
        margin=tuning.margin,
        style=options.style or tuning.style,
        limits=tuning.limits,
        max_loop_loss=next((loss for loss in losses if loss is not None), None),
        max_trips=unit.guards.max_trips,
        weights=_weights(unit_io, options),
        weighted=weighted or name not in SIGNED_OFF,
        baseline=SettingsTable.of(running),
        start={signal: values[signal] for signal in unit_io.held if signal not in moving},
        loops=[_describe_loop(unit_io, i, auto[i], i in moves.manual_tests, goals[i]) for i in unit_io.loops],
        steps=list(moves.steps),
        test=moves.test,
        opening=moves.opening,
        experiments=moves.experiments,
        words=list(moves.words),
        needs_quiet=moves.needs_quiet,
        watches=moves.watches,
        writes=[
            PlannedWrite(**dict(describe_signal(unit_io, signal)), now=values[signal], low=low, high=high)
            for signal, (low, high) in ranges.items()
        ],
        interlock=unit_io.address(unit_io.interlock) if unit_io.interlock in unit_io.tags else None,
        outside_limits=[
            OutsideTag(name=each.name, tag=unit_io.address(signal), limits=each.limits)
            for signal, each in unit_io.outside_limits.items()
        ],
        watchdog=None if moves.watches else _describe_watchdog(unit_io),
        warnings=_watchdog_warnings(unit_io, auto, moves)
        + _commit_warnings(unit_io, ranges)
        + bumps.warnings
        + _time_warnings(available, needed, moves)
        + unit_io.connection.warnings
        + _form_warnings(names, auto, moves),
    )


def describe_signal(unit_io: UnitIO, signal: str) -> Signal:
    row, col, role = unit_io.places[signal]
    return Signal(signal=signal, tag=unit_io.address(signal), loop=row, source=col, role=role)


def _weights(unit_io: UnitIO, options: Options) -> dict[str, dict[str, float]]:
    weights = {loop.name: loop.weights for loop in unit_io.unit.loops}
    if unknown := options.weights.keys() - weights.keys():
        raise InputError(f"weights: unit {unit_io.unit.name} has no loop {min(unknown)!r}")
    result = {name: each.model_dump() for name, each in (weights | options.weights).items()}
    if not any(weight for each in result.values() for weight in each.values()):
        raise InputError("weights: all are zero, so there is nothing to tune for")
    return result


def _goals(unit_io: UnitIO, values: Values, options: Options) -> list[LoopGoal]:
    """Each loop's goal, with the defaults of an averaging one filled in."""
    if unknown := options.goals.keys() - {loop.name for loop in unit_io.unit.loops}:
        raise InputError(f"goals: unit {unit_io.unit.name} has no loop {min(unknown)!r}")
    goals = []
    for loop, setpoint in zip(unit_io.unit.loops, (values[name] for name in unit_io.sp), strict=True):
        asked, band, flow_change = options.goals.get(loop.name, loop), None, None
        if asked.goal == "averaging":
            room = min(setpoint - loop.pv_limits[0], loop.pv_limits[1] - setpoint)
            band = asked.band or loop.band or room / 2
            flow_change = asked.flow_change or loop.flow_change or loop.op_width / 10
            if band > room:
                raise InputError(f"loop {loop.name}: a band of {band:g} about {setpoint:g} would leave pv_limits")
        goals.append(LoopGoal.model_construct(goal=asked.goal, band=band, flow_change=flow_change))
    return goals


def _describe_loop(unit_io: UnitIO, i: int, auto: bool, relayed: bool, goal: LoopGoal) -> PlannedLoop:
    loop = unit_io.unit.loops[i]
    shown = {"name", "description", "pv_unit", "op_unit", "pv_limits", "op_limits", "form", "action"}
    relay_step = relay_step_of(loop) if relayed else None
    return PlannedLoop(**loop.model_dump(include=shown), **dict(goal), auto=auto, relay_step=relay_step)


def _durations(unit_io: UnitIO, moves: PlannedMoves, change_time: float) -> tuple[float, float]:
    """The expected and the longest plant time, if the whole budget is spent. A trial changes the settings twice."""
    unit = unit_io.unit
    # On the wall clock, computing and writing take plant time too.
    computing = 0 if unit.paced else (moves.experiments + len(moves.manual_tests) + 1) * 120 / unit_io.seconds
    changing = 2 * change_time * max(moves.experiments - 1, 1)
    longest = PREFLIGHT_HOLDS * unit.hold + moves.longest_time + computing + 2 * changing
    return unit.hold / 2 + moves.expected_time + changing, longest


def _time_available(unit_io: UnitIO, given: float | str | None) -> float | None:
    if given is None:
        return None
    hold, time_unit = unit_io.unit.hold, unit_io.site.time_unit
    with suppress(ValueError):
        given = float(given)
    try:
        time: float = TypeAdapter(Duration).validate_python(given, context={"time_unit": time_unit})
    except ValidationError as error:
        raise InputError(f'max_time: {given!r} is not a time above 0, such as "90 min" or "8 h"') from error
    if not hold <= time <= MOST_HOLDS * hold:
        raise InputError(f"max_time: must be from one hold ({hold:g} {time_unit}) to {MOST_HOLDS:,}, not {given!r}")
    return time


def _time_warnings(available: float | None, needed: float, moves: PlannedMoves) -> list[str]:
    if not available or available >= needed or moves.watches:
        return []
    return [
        f"The time available is {available / needed:.0%} of what such a session usually takes, "
        "so it may end with no proposal."
    ]


def _step_ranges(unit_io: UnitIO, values: Values, steps: tuple[Step, ...]) -> Ranges:
    ranges: Ranges = {}
    for step in steps:
        loop = unit_io.unit.loops[step.loop]
        signal = (unit_io.sp if step.kind == "setpoint" else unit_io.load)[step.loop]
        low, high = ranges[signal] = (values[signal] + min(step.size, 0), values[signal] + max(step.size, 0))
        if step.kind == "setpoint" and not loop.pv_limits[0] < low < high < loop.pv_limits[1]:
            raise RefusedError(f"loop {loop.name}: setpoint_step from {values[signal]:g} would leave pv_limits")
    return ranges


def _relay_ranges(unit_io: UnitIO, values: Values, loops: tuple[int, ...]) -> Ranges:
    ranges: Ranges = {}
    for i in loops:
        loop, output = unit_io.unit.loops[i], values[unit_io.op[i]]
        # In auto, the output will have moved by the time its test starts.
        swing = relay_step_of(loop) * (2 if unit_io.in_auto(values)[i] else 1)
        ranges[unit_io.op[i]] = (
            max(output - swing, loop.op_limits[0]),
            min(output + swing, loop.op_limits[1]),
        )
        codes = (unit_io.mode_code(i, auto=True), unit_io.mode_code(i, auto=False))
        ranges[unit_io.mode[i]] = (min(codes), max(codes))
        if loop.setpoint_tracking:
            ranges[unit_io.sp[i]] = (values[unit_io.sp[i]], values[unit_io.sp[i]])
    return ranges


def _describe_watchdog(unit_io: UnitIO) -> Watchdog | None:
    if not unit_io.has_watchdog:
        return None
    heartbeat, owner = unit_io.address(unit_io.heartbeat), unit_io.address(unit_io.owner)
    return Watchdog(heartbeat=heartbeat, owner=owner, timeout=unit_io.unit.guards.watchdog_timeout)


def _watchdog_warnings(unit_io: UnitIO, auto: tuple[bool, ...], moves: PlannedMoves) -> list[str]:
    opened = [moves.opening.outer] if moves.opening else [i for i in moves.manual_tests if auto[i]]
    if unit_io.has_watchdog or moves.watches:
        return []
    if not opened:
        return ["No watchdog: if the gateway dies, trial settings and steps stay until it is started again."]
    names = ", ".join(unit_io.unit.loops[i].name for i in opened)
    if not unit_io.unit.guards.allow_manual_without_watchdog:
        raise RefusedError(
            f"this method takes {names} to manual, and the unit has no watchdog to close the loop if the gateway "
            "dies; map one, or set guards.allow_manual_without_watchdog"
        )
    if moves.opening:
        return [f"No watchdog: if the gateway dies while the cascade is open, it stays open, with {names} in manual."]
    return [f"No watchdog: if the gateway dies during a relay test, the loop under test ({names}) stays in manual."]


def _commit_warnings(unit_io: UnitIO, ranges: Ranges) -> list[str]:
    others = ", ".join(sorted({other for signal in ranges for other in unit_io.committed_with(signal)}))
    warning = f"A commit takes up several values, so the write addresses of {others} are first given what is running."
    return [warning] if others else []


def _form_warnings(names: tuple[str, ...], auto: tuple[bool, ...], moves: PlannedMoves) -> list[str]:
    """A loop shows its control law only while it is stepped in auto."""
    stepped = {step.loop for step in moves.steps if auto[step.loop]}
    blind = ", ".join(names[i] for i in moves.manual_tests if i not in stepped)
    warning = (
        f"Check the site file's PID form, units and action for {blind}. "
        "The gateway cannot test them until new settings are running."
    )
    return [warning] if blind else []
