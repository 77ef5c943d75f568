"""What a method that identified the plant hands back: its model, margins and warnings, beside the proposal."""

from typing import Any

import numpy as np

from gateway.methods.requests import Announce, Findings, Procedure, Tune, compute
from gateway.methods.shared.loop_closing import Closed
from gateway.methods.task import TuningTask
from gateway.methods.what_if.stored import doubts_of
from gateway.tuning.arrays import Floats
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.pairing import pairing_of
from gateway.tuning.prediction import Prediction
from gateway.tuning.robust.margins import disk_margin, margin_curve
from gateway.tuning.route import Route
from gateway.tuning.search.simulation_setup import SimulationSetup
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint
from gateway.tuning.trace import thinned


def findings_of(
    task: TuningTask,
    closed: Closed,
    estimate: Estimate,
    route: Route | None,
    reason: str | None,
    prediction: Prediction | None = None,
) -> Procedure[Findings]:
    """The prediction is for the route's settings, unless the method brings its own."""
    home, pairing = closed.settings, pairing_of(estimate.model, task.hold)
    if prediction is None:
        predict = task.signoff(estimate, home).prediction
        prediction = yield from compute(predict, task.names, route.target if route else None)
    # A controller matrix makes up for its own interactions.
    diagonal = np.count_nonzero(home.kp) <= home.size
    for note in (*(pairing.warnings(task.names) if pairing and diagonal else ()), *_plant_notes(task, estimate)):
        yield Announce(note=note)
    compared = {"baseline": home} | ({"proposal": route.target} if route else {})
    evidence = yield from compute(_model_evidence, estimate, compared)
    if route:
        evidence["steps"] = yield from compute(_single_steps, task, estimate, compared)
    if pairing:
        evidence |= {"rga": pairing.rga.tolist(), "niederlinski": pairing.niederlinski}
    if closed.fits:
        evidence |= closed.evidence(task)
    if route:
        return Findings((*closed.actions, Tune(route, trial=False)), evidence | route.summary(), None, prediction)
    if closed.actions:
        yield Announce(note=f"The proposal is the settings that closed the loops. {reason}")
    return Findings(closed.actions, evidence, reason, prediction)


def pv_curves(pvs: Floats, step: float) -> dict[str, Any]:
    """For each loop, the times and values of its PV, thinned for a chart."""
    return {"pv": [[(at * step).tolist(), pv.tolist()] for at, pv in map(thinned, pvs.T)]}


def _plant_notes(task: TuningTask, estimate: Estimate) -> list[str]:
    notes = []
    for i, (name, backlash) in enumerate(zip(task.names, estimate.backlash / task.aim.op_widths, strict=True)):
        if backlash > 0.002:
            notes.append(f"The valve of {name} shows {backlash:.1%} of backlash, which no tuning removes.")
        if (own := estimate.model.elements[i][i]) and own.den[0] * own.den[-1] < 0:
            notes.append(f"{name} seems unstable without its controller: do not leave it in manual.")
    return notes


def _single_steps(task: TuningTask, estimate: Estimate, compared: dict[str, Settings]) -> list[dict[str, Any]]:
    """Each PV's deviation after a step of its setpoint or, for an averaging loop, after its flow change."""
    found, rest = [], OperatingPoint.unlimited(len(task.names))
    for i, level in enumerate(task.aim.averaging):
        step = Step(0.0, i, "load", level.flow_change) if level else Step(0.0, i, "setpoint", float(task.scales[i]))
        experiment = Experiment((step,), task.hold * (2 if level else 1))
        setup, curves = SimulationSetup(experiment, rest, task.sample, task.hold), {}
        for name, settings in compared.items():
            trace = setup.simulation(estimate, experiment, settings.dt).run(settings)
            at, pv = thinned(trace.pv[:, i], 150)
            curves[name] = [(at * trace.step).tolist(), pv.tolist()]
        found.append({"setpoint": 0.0 if level else step.size, "pv": curves})
    return found


def _model_evidence(estimate: Estimate, compared: dict[str, Settings]) -> dict[str, Any]:
    curves = {name: margin_curve(estimate.model, settings) for name, settings in compared.items()}
    return {
        "model": estimate.model.to_json(),
        "model_errors": list(estimate.errors),
        "model_doubts": doubts_of(estimate),
        "margins": {name: disk_margin(estimate.model, settings) for name, settings in compared.items()},
        "mu_curves": {name: {"frequency": w.tolist(), "mu": mu.tolist()} for name, (w, mu) in curves.items()},
    }
