"""A plan in an engineer's words."""

from gateway.engine.documents import Plan, PlannedLoop
from gateway.methods.planned_moves import Opening, RandomTest
from gateway.methods.registry import SIGNED_OFF
from gateway.methods.task import HELD_REACH
from gateway.tuning.aim import MOST_LOSS, MOST_MS, MOST_NOISE, STYLES
from gateway.tuning.experiment import Step
from gateway.web.wording.terms import METRIC_NAMES, amount, span, span_of_seconds


def what_moves(plan: Plan) -> list[str]:
    if plan.words:
        return plan.words
    if plan.opening and plan.test:
        return _cascade_moves(plan, plan.opening, plan.test)
    relays = [
        f"{loop.name}: in manual, a relay moves the output by up to {amount(loop.relay_step, loop.op_unit)}; "
        "then the loop is closed on new settings."
        for loop in plan.loops
        if loop.relay_step
    ]
    return relays + (_random_moves(plan, plan.test) if plan.test else _timed_steps(plan))


def _move(step: Step, loop: PlannedLoop, bound: str = "") -> str:
    if step.kind == "setpoint":
        return f"{loop.name}: the setpoint moves by {bound}{amount(step.size, loop.pv_unit, signed=True)}"
    return f"{loop.name}: {bound}{amount(step.size, loop.op_unit, signed=True)} is added to the output"


def _timed_steps(plan: Plan) -> list[str]:
    lines = []
    for step in plan.steps:
        offset = f"{span(step.at, plan.time_unit)} into" if step.at else "at the start of"
        when = f"{offset} each experiment" if plan.experiments else "once, before its relay test"
        lines.append(f"{_move(step, plan.loops[step.loop])}, {when}.")
    if plan.experiments:
        lines.append("Each experiment runs on trial PI settings, and ends with its steps taken off again.")
    return lines


def _random_moves(plan: Plan, test: RandomTest) -> list[str]:
    together = " All loops move at once." if len({step.loop for step in plan.steps}) > 1 else ""
    return [
        *(_random_move(each, plan.loops[each.loop]) for each in plan.steps),
        _pace(plan, test) + together,
        "The first experiment identifies the plant. The others run the same kind of test on trial PI settings.",
    ]


def _random_move(step: Step, loop: PlannedLoop) -> str:
    return f"{_move(step, loop, 'at most ')}, {'and back' if step.kind == 'setpoint' else 'and taken off'}."


def _pace(plan: Plan, test: RandomTest) -> str:
    shortest, longest = (span(each, plan.time_unit) for each in (test.shortest_interval, test.longest_interval))
    return f"Each move repeats at random moments, {shortest} to {longest} apart, with no wait for rest."


def _cascade_moves(plan: Plan, opening: Opening, test: RandomTest) -> list[str]:
    outer, inner = plan.loops[opening.outer], plan.loops[opening.inner]
    expected, longest = (span(each, plan.time_unit) for each in (opening.expected_time, opening.longest_time))
    inner_moves = [
        f"{inner.name}: the setpoint swings by at most ±{amount(abs(step.size) / 2, inner.pv_unit)} "
        f"about where {outer.name} left it."
        if step.kind == "setpoint"
        else _random_move(step, inner)
        for step in plan.steps
        if step.loop == opening.inner
    ]
    return [
        f"First the cascade is opened: {outer.name} goes to manual, and {inner.name} from cascade to auto. "
        f"Nothing controls {outer.name} for about {expected}, and at most {longest}.",
        *inner_moves,
        _pace(plan, opening.test),
        f"Then the cascade is closed without a bump, with any new settings of {inner.name} in place. It is closed "
        f"early if the PV of {outer.name} drifts {HELD_REACH:.0%} of the way to a stop limit.",
        *(_random_move(step, outer) for step in plan.steps if step.loop == opening.outer),
        _pace(plan, test),
        "Each loop's first experiment identifies its plant. The others run the same kind of test on trial PI settings.",
    ]


def how_long(plan: Plan) -> str:
    expected, longest = (span(each, plan.time_unit) for each in (plan.expected_time, plan.deadline))
    total = f"About {expected} of plant time, and never more than {longest}."
    if test := plan.test:
        least, most, trial = (span(each, plan.time_unit) for each in (test.least_time, test.most_time, test.trial_time))
        whose = f" for both loops. For {plan.loops[plan.opening.outer].name}, the" if plan.opening else ". The"
        return (
            f"Up to {plan.experiments} experiments{whose} test for identification takes {least} to {most}: it ends "
            f"once the plant is known well enough. Each trial takes {trial}. {total}"
        )
    if plan.experiments:
        return f"Up to {plan.experiments} experiments, with time to settle between them. {total}"
    return total


def aims(plan: Plan) -> list[str]:
    if plan.tested:
        return ["To measure the chosen settings against the running ones. Nothing is searched for."]
    lines = [f"{loop.name}: {_aim_of(loop, plan)}" for loop in plan.loops]
    if plan.limits and plan.method in SIGNED_OFF and not all(loop.averaging for loop in plan.loops):
        lines.append(f"Style {plan.style}: a peak sensitivity (Ms) of about {STYLES[plan.style].ms:g} or less.")
    return lines


def _aim_of(loop: PlannedLoop, plan: Plan) -> str:
    if loop.band and loop.flow_change:
        band, upset = amount(loop.band, loop.pv_unit), amount(loop.flow_change, loop.op_unit)
        return (
            f"averaging. The smoothest output that keeps the PV within ±{band} of its setpoint, "
            f"after a flow change that takes {upset} of output to balance."
        )
    if not plan.weighted:
        return "the least error after setpoint changes and load upsets, which count equally."
    weights = plan.weights[loop.name]
    return ", ".join(f"{METRIC_NAMES[key]} × {weight:g}" for key, weight in weights.items() if weight) or "nothing"


def limits(plan: Plan) -> list[str]:
    lines = [f"A disk margin of at least {plan.margin:g} on the model."]
    if plan.tested:
        return [*lines, "No other limit binds chosen settings. The proposal warns of each that they break."]
    if plan.method == "simc":
        return [*lines, "SIMC is a rule: Ms, noise at the valve and each loop's error are not checked."]
    if plan.limits:
        lines += [
            f"Each loop's peak sensitivity (Ms) is at most {MOST_MS:g}, or no higher than it is now.",
            f"Noise moves no output by more than {MOST_NOISE:.1%} of its range (standard deviation), "
            "or no more than it does now.",
        ]
    elif plan.limits is not None:
        lines.append("The site file switches off the limits on Ms and on noise at the valve.")
    return lines + _loss_limits(plan)


def _loss_limits(plan: Plan) -> list[str]:
    cap, averaging = plan.max_loop_loss, [loop.averaging for loop in plan.loops]
    lines = ["An averaging loop's error may grow: its band is its limit."] if any(averaging) else []
    if cap is None:
        return lines + ["One loop may get worse for the others' sake."] * (len(averaging) > 1)
    if not all(averaging):
        may_pay = plan.limits and plan.method in SIGNED_OFF and cap == MOST_LOSS
        unless = f", unless the unit runs with an Ms above {MOST_MS:g} and must be calmed" if may_pay else ""
        lines.append(f"No {'other ' * any(averaging)}loop's error may grow by more than {cap:.0%}{unless}.")
    return lines


def at_the_end(plan: Plan) -> str:
    if plan.watches:
        return "A report gives settings to enter by hand. They are predicted, not measured, and cannot be accepted."
    return "The present settings, setpoints and modes go back. New settings are kept only after a second approval."


def what_stops_it(plan: Plan) -> list[str]:
    if plan.watches:
        interlock = [f"The interlock, at {plan.interlock}."] if plan.interlock else []
        return ["A bad or frozen signal, or a lost link.", *interlock, "Stop, or any change of mode or tuning."]
    lines = [
        f"The PV of {loop.name} leaving {loop.pv_limits[0]:g} to {amount(loop.pv_limits[1], loop.pv_unit)}."
        for loop in plan.loops
    ]
    lines += [
        f"{each.name}, at {each.tag}, leaving {each.limits[0]:g} to {each.limits[1]:g}." for each in plan.outside_limits
    ]
    lines.append("A growing oscillation, or an output that stays at its limit.")
    if plan.experiments and plan.max_trips:
        lines.append(
            f"If trial settings cause one of the above, they are undone at once and the search goes on without "
            f"them, at most {plan.max_trips} times."
        )
    lines.append("A bad or frozen signal, or a lost link.")
    if plan.interlock:
        lines.append(f"The interlock, at {plan.interlock}.")
    if watchdog := plan.watchdog:
        lines.append(
            f"The controller's watchdog, {span_of_seconds(watchdog.timeout)} after the gateway's last heartbeat. "
            f"For this the gateway also writes {watchdog.heartbeat} and {watchdog.owner}."
        )
    lines.append("Stop, or any change of mode, setpoint or tuning by someone else. Their change is left alone.")
    return lines
