"""Tries one LQR design on the plant, if the identified model certifies it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.methods.lqr.options import LqrOptions
from gateway.methods.lqr.realisation import DesignError, realise
from gateway.methods.lqr.screening import Design, DesignSpec, Stage, screen
from gateway.methods.planned_moves import PlannedMoves, Situation, moves_of_search
from gateway.methods.requests import Announce, Findings, MethodError, Procedure, compute
from gateway.methods.shared.trial_series import TrialSeries
from gateway.methods.task import TuningTask
from gateway.tuning.arrays import Floats
from gateway.tuning.model import Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.route import Route, Verifier
from gateway.tuning.settings import GAINS, Box, Settings

EXPERIMENTS = 3
"""Baseline, trial and confirmation."""


def moves_of_lqr(situation: Situation) -> PlannedMoves:
    if situation.options is None:
        raise MethodError("this method needs its weights in [unit.method.lqr]")
    if situation.budget < EXPERIMENTS:
        raise MethodError(f"this method needs a budget of {EXPERIMENTS}: baseline, trial and confirmation")
    return moves_of_search(replace(situation, budget=EXPERIMENTS))


def run_lqr(task: TuningTask) -> Procedure[Findings]:
    series = yield from TrialSeries.start(replace(task, budget=EXPERIMENTS))
    yield Announce("designing and certifying")
    found = yield from compute(_route_or_refusal, task, series.verifier)
    if isinstance(found, str):
        return (yield from series.conclude(f"The LQR design was not written: {found}."))
    if (yield from series.experiments_left()) < 2:
        return (yield from series.conclude("The LQR design was not written: no time was left to try and confirm it."))
    yield from series.run(found)
    return (yield from series.conclude())


def problem_of(
    options: LqrOptions, model: Model, running: Settings, limits: Box, scales: Floats, margin: float
) -> DesignSpec:
    """Raises DesignError."""
    actions = zip(GAINS, (options.proportional, options.integral, options.derivative), strict=True)
    stages = {
        name: Stage(np.array(action.q), [_grid(*ends, options.log_step) for ends in action.log_r])
        for name, action in actions
        if action
    }
    plant = realise(model, options.delay_lags)
    return DesignSpec(model, plant, stages, running, limits, scales, margin + options.headroom)


def range_complaint(design: Design, names: Sequence[str]) -> str:
    name, row, col = gain = design.out_of_range[0]
    element = f"loop {names[row]}" + ("" if row == col else f", coupling from {names[col]}")
    return f"{element}: {name} = {design.settings[gain]:.4g} needs a tag, and a {name}_range that holds it"


def _grid(low: float, high: float, step: float) -> list[float]:
    return np.linspace(low, high, math.ceil((high - low) / step - 1e-9) + 1).round(9).tolist()


def _route_or_refusal(task: TuningTask, verifier: Verifier) -> Route | str:
    identified = verifier.estimate.model
    model, options = task.model or identified, task.options
    try:
        problem = problem_of(options, model, verifier.home, task.limits, task.scales, task.margin)
        design = screen(problem, diagonal=options.structure == "diagonal")
    except DesignError as error:
        return str(error)
    # The verifier would clip the gains to their ranges, and so try something other than the design.
    if design.out_of_range:
        return range_complaint(design, task.names)
    margin, demand = disk_margin(identified, design.settings), verifier.demand(design.settings)
    if margin < demand:
        return f"its disk margin on the identified model is {margin:.2f}, and {demand:.2f} is demanded"
    if complaint := verifier.signoff and verifier.signoff.complaint(design.settings, task.names):
        return f"{complaint}; tuning.limits = false lifts the limits"
    return verifier.route_to(design.settings) or "no certified way leads to it from the running settings"
