"""Tries one LQR design on the plant, if the identified model certifies it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.plans.brief import Brief
from gateway.plans.campaign import Campaign
from gateway.plans.lqr_options import LqrOptions
from gateway.plans.outline import Outline, Situation, outline_of_search
from gateway.plans.requests import Announce, Findings, PlanError, Procedure, compute
from gateway.tuning.arrays import Floats
from gateway.tuning.lqr.realisation import DesignError, realise
from gateway.tuning.lqr.screening import Design, Problem, Stage, screen
from gateway.tuning.model import Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.route import Route, Verifier
from gateway.tuning.settings import GAINS, Box, Settings

EXPERIMENTS = 3
"""Baseline, trial and confirmation."""


def outline_of_lqr(situation: Situation) -> Outline:
    if situation.options is None:
        raise PlanError("this method needs its weights in [unit.method.lqr]")
    if situation.budget < EXPERIMENTS:
        raise PlanError(f"this method needs a budget of {EXPERIMENTS}: baseline, trial and confirmation")
    return outline_of_search(replace(situation, budget=EXPERIMENTS))


def lqr_plan(brief: Brief) -> Procedure[Findings]:
    campaign = yield from Campaign.start(replace(brief, budget=EXPERIMENTS))
    yield Announce("designing and certifying")
    found = yield from compute(_route_or_refusal, brief, campaign.verifier)
    if isinstance(found, str):
        return (yield from campaign.conclude(f"The LQR design was not written: {found}."))
    if (yield from campaign.experiments_left()) < 2:
        return (yield from campaign.conclude("The LQR design was not written: no time was left to try and confirm it."))
    yield from campaign.run(found)
    return (yield from campaign.conclude())


def problem_of(
    options: LqrOptions, model: Model, running: Settings, limits: Box, scales: Floats, margin: float
) -> Problem:
    """Raises DesignError."""
    actions = zip(GAINS, (options.proportional, options.integral, options.derivative), strict=True)
    stages = {
        name: Stage(np.array(action.q), [_grid(*ends, options.log_step) for ends in action.log_r])
        for name, action in actions
        if action
    }
    plant = realise(model, options.delay_lags)
    return Problem(model, plant, stages, running, limits, scales, margin + options.headroom)


def range_complaint(design: Design, names: Sequence[str]) -> str:
    name, row, col = gain = design.out_of_range[0]
    element = f"loop {names[row]}" + ("" if row == col else f", coupling from {names[col]}")
    return f"{element}: {name} = {design.settings[gain]:.4g} needs a tag, and a {name}_range that holds it"


def _grid(low: float, high: float, step: float) -> list[float]:
    return np.linspace(low, high, math.ceil((high - low) / step - 1e-9) + 1).round(9).tolist()


def _route_or_refusal(brief: Brief, verifier: Verifier) -> Route | str:
    identified = verifier.estimate.model
    model, options = brief.model or identified, brief.options
    try:
        problem = problem_of(options, model, verifier.home, brief.limits, brief.scales, brief.margin)
        design = screen(problem, diagonal=options.structure == "diagonal")
    except DesignError as error:
        return str(error)
    # The verifier would clip the gains to their ranges, and so try something other than the design.
    if design.out_of_range:
        return range_complaint(design, brief.names)
    margin, demand = disk_margin(identified, design.settings), verifier.demand(design.settings)
    if margin < demand:
        return f"its disk margin on the identified model is {margin:.2f}, and {demand:.2f} is demanded"
    if complaint := verifier.signoff and verifier.signoff.complaint(design.settings, brief.names):
        return f"{complaint}; tuning.limits = false lifts the limits"
    return verifier.route_to(design.settings) or "no certified way leads to it from the running settings"
