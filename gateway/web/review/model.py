"""The identified model, in words and as step responses."""

import numpy as np

from gateway.engine.documents import PlannedLoop, Session
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Element, Model
from gateway.web.wording.terms import amount, known_span

POINTS = 80
SETTLED = 4.0
"""Lags."""
STEP_SHARE = 0.01
"""Of an output's range."""


def in_words(session: Session, model: Model) -> list[list[tuple[str, str]]]:
    """For each PV: every loop whose output moves it, and how."""
    loops = session.plan.loops
    return [
        [(op.name, _element_in_words(session, each, pv, op)) for each, op in zip(row, loops, strict=False) if each]
        for row, pv in zip(model.elements, loops, strict=False)
    ]


def _element_in_words(session: Session, element: Element, pv: PlannedLoop, op: PlannedLoop) -> str:
    plan = session.plan
    unit = f"{pv.pv_unit or 'PV'} per {op.op_unit or 'output'}" if pv.pv_unit or op.op_unit else ""
    lag, growth = _time_constants(element)
    parts = [f"{'slope' if element.integrating else 'gain'} {amount(element.gain, unit, digits=2)}"]
    parts[0] += f" per {plan.time_unit}" if element.integrating and plan.time_unit != "dimensionless" else ""
    parts += [f"unstable: a deviation doubles in {known_span(np.log(2) * growth, plan)}"] if growth else []
    parts += [f"slowest lag {known_span(lag, plan)}"] if lag else []
    if lag > session.plant_time and (plan.experiments or plan.watches):
        parts = ["settles too slowly for this test to give its gain"]
    return ", ".join([*parts, f"delay {known_span(element.delay, plan)}"])


def _time_constants(element: Element) -> tuple[float, float]:
    """Of the slowest decay and the fastest growth; 0 where there is none."""
    poles = np.roots(element.den)
    stable, unstable = np.abs(poles[poles.real < 0]), poles.real[poles.real > 0]
    return float(max(1 / stable, default=0.0)), float(min(1 / unstable, default=0.0))


def step_times(session: Session, element: Element) -> Floats:
    """Until the response has settled, but no further than the session could have shown."""
    lag, growth = _time_constants(element)
    seen = session.plant_time / 3
    wanted = element.delay + (2 * growth or (seen / 2 if element.integrating else SETTLED * lag))
    return np.linspace(0, max(min(wanted, seen), 2 * element.delay, 10 * session.plan.sample), POINTS)


def step_response(element: Element | None, op: PlannedLoop, times: Floats) -> Floats:
    """With every loop in manual, after the output rises by STEP_SHARE of its range."""
    response = np.zeros(len(times))
    if element:
        phi, early, late, c, d, shift = element.sampled(float(times[1]))
        state = late
        for k in range(shift + 1, len(times)):
            response[k], state = c @ state + d, phi @ state + early + late
    return response * STEP_SHARE * (op.op_limits[1] - op.op_limits[0])


def step_band(estimate: Estimate, place: tuple[int, int], op: PlannedLoop, times: Floats) -> Floats:
    """The low and high ends of the 95% interval of one element's step response."""
    responses = [step_response(each.elements[place[0]][place[1]], op, times) for each in estimate.models]
    return estimate.spread.bounds(np.array(responses))[1:]
