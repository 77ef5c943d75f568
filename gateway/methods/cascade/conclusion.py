"""One proposal from both stages, certified and judged as the closed cascade that accepting it would change."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gateway.methods.cascade.stages import OuterTask, Stage
from gateway.methods.cascade.view import task_of_loop
from gateway.methods.requests import Findings, Tune
from gateway.methods.task import TuningTask
from gateway.tuning.aim import MOST_NOISE
from gateway.tuning.cascade import InnerLoop
from gateway.tuning.model import Model
from gateway.tuning.prediction import Comparison, Interval, LoopPrediction, Prediction
from gateway.tuning.robust.certificate import certify
from gateway.tuning.robust.margins import disk_margin, margin_curve
from gateway.tuning.route import LEAST_UNCERTAINTY, Enclosure, Route
from gateway.tuning.settings import Box

Widening = Callable[[Route], Route]


def conclude(
    task: TuningTask, inner: Stage | None, outer: Stage, widen_inner: Widening, widen_outer: Widening
) -> tuple[Findings, list[str]]:
    """The findings, and notes on them. The inner loop is written first, as in the session."""
    assert task.cascade
    places = {task.cascade.outer: outer} | ({task.cascade.inner: inner} if inner else {})
    stages = [places.get(loop) for loop in range(len(task.names))]
    kept = [f"{s.task.names[0]} keeps its settings. {s.findings.reason}" for s in (inner, outer) if s and not s.route]
    loop = outer.task.inner if isinstance(outer.task, OuterTask) else None
    expected = {task.cascade.outer: _outer_prediction(task, outer)}
    routes, objection = [widen_outer(outer.route)] if outer.route else [], None
    if inner and loop:
        expected[task.cascade.inner] = _inner_prediction(inner, outer, loop, task.cascade.slope)
        if inner.route:
            enclosures = _enclosures(inner, inner.route, outer, loop)
            routes.insert(0, replace(widen_inner(inner.route), enclosures=enclosures))
            objection = _objection(outer, enclosures)
        if routes and task.aim.limited and not objection:
            objection = _noise_objection(expected[task.cascade.inner])
    prediction = Prediction(task.aim.style, None, tuple(expected[each] for each in sorted(expected)))
    routes = [] if objection else routes
    evidence = _evidence(stages, outer, loop, routes)
    if not routes:
        return Findings((), evidence, " ".join(filter(None, [objection, *kept])), prediction), []
    return Findings(tuple(Tune(route, trial=False) for route in routes), evidence, None, prediction), kept


def _enclosures(inner: Stage, route: Route, outer: Stage, loop: InnerLoop) -> tuple[Enclosure, ...]:
    """The old outer settings over each state of the inner loop's tags, from old to new."""
    states, running = [loop.old], outer.task.running
    for hop in route.hops:
        states += [write.result for write in inner.task.blocks.writes(states[-1], hop.target)]
    models = [loop.outer_plant(outer.estimate.model, each) for each in states]
    # As on any route, settings that already run with little margin can only be left with less.
    margin = min(LEAST_UNCERTAINTY, disk_margin(models[0], running) / 2)
    return tuple(
        Enclosure(each, certify(model, Box.around(running), margin)) for each, model in zip(states, models, strict=True)
    )


def _objection(outer: Stage, enclosures: tuple[Enclosure, ...]) -> str | None:
    name = outer.task.names[0]
    if not all(each.certificate.recheck() for each in enclosures):
        return (
            f"The inner loop's change cannot be certified with {name} closed: lower the gain of {name} by hand first."
        )
    complaint = outer.task.signoff(outer.estimate, outer.task.running).complaint(outer.settings, [name])
    return complaint and f"Over the new inner settings, {complaint}."


def _noise_objection(inner: LoopPrediction) -> str | None:
    assert inner.noise.after
    if inner.noise.after.value <= max(MOST_NOISE, inner.noise.before.value):
        return None
    return f"Together the new settings would let noise move the valve of {inner.name} by over {MOST_NOISE:.1%}."


def _outer_prediction(task: TuningTask, outer: Stage) -> LoopPrediction:
    assert task.cascade
    own = replace(outer.task, aim=task_of_loop(task, task.cascade.outer).aim)
    return own.signoff(outer.estimate, own.running).prediction(own.names, outer.settings).loops[0]


def _inner_prediction(inner: Stage, outer: Stage, loop: InnerLoop, slope: float) -> LoopPrediction:
    """With the outer loop held, but for the noise at the valve, which comes from both PVs."""
    alone = inner.task.signoff(inner.estimate, loop.old).prediction(inner.task.names, loop.new).loops[0]
    noise = (
        slope * outer.task.signoff(outer.estimate, outer.task.running).noise.item() / inner.task.aim.op_widths.item()
    )
    assert alone.noise.after
    both = []
    for own, settings, above in (
        (alone.noise.before, loop.old, outer.task.running),
        (alone.noise.after, loop.new, outer.settings),
    ):
        passed = loop.valve_noise(settings, outer.estimate.model, above, noise)
        both.append(Interval(*np.hypot([own.value, own.low, own.high], passed).tolist()))
    return replace(alone, noise=Comparison(*both))


def _evidence(stages: list[Stage | None], outer: Stage, loop: InnerLoop | None, routes: list[Route]) -> dict[str, Any]:
    """Each loop's model leads from its own output. Margins and μ are those of the loop that has less."""
    models = [stage.estimate.model.elements[0][0] if stage else None for stage in stages]
    old_outer = loop.outer_plant(outer.estimate.model, loop.old) if loop else outer.estimate.model
    ended = list(filter(None, stages))
    compared = {"baseline": [(old_outer if s is outer else s.estimate.model, s.task.running) for s in ended]}
    if routes:
        compared["proposal"] = [(s.estimate.model, s.settings) for s in ended]
    curves = {}
    for name, pairs in compared.items():
        own = [margin_curve(*pair) for pair in pairs]
        grid = np.unique(np.concatenate([frequencies for frequencies, _ in own]))
        mu = np.max([np.interp(grid, *each) for each in own], axis=0)
        curves[name] = {"frequency": grid.tolist(), "mu": mu.tolist()}
    replayed: list[dict[str, Any]] = [stage.findings.evidence.get("replayed", {}) if stage else {} for stage in stages]
    evidence = {
        "model": Model.of([[each if i == j else None for j in range(2)] for i, each in enumerate(models)]).to_json(),
        "model_errors": [stage.estimate.errors[0] for stage in ended],
        "margins": {name: min(disk_margin(*pair) for pair in pairs) for name, pairs in compared.items()},
        "mu_curves": curves,
        "replayed": {"pv": [each.get("pv", [[[], []]])[0] for each in replayed]},
    }
    if routes:
        evidence["demanded_margin"] = min(route.proof.margin for route in routes)
        evidence["uncertified_start"] = any(route.uncertified_start for route in routes)
        evidence["boxes"] = [box for route in routes for box in route.summary()["boxes"]]
    return evidence
