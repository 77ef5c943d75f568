"""Sequential loop closing: relay test, fit, SIMC, close, next loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.methods.planned_moves import probes
from gateway.methods.requests import (
    Announce,
    Mark,
    MethodError,
    Move,
    Procedure,
    SetMode,
    Tune,
    Unwind,
    compute,
    observe,
)
from gateway.methods.shared.step_experiment import settle
from gateway.methods.task import RELAY_HOLDS, TuningTask
from gateway.methods.trials import Trial, settings_entry
from gateway.tuning.forms import FormError
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.identify.fotd import RelayFit, fit_relay
from gateway.tuning.model import Model
from gateway.tuning.relay import NOISE_BANDS, SMOOTHING, Relay
from gateway.tuning.robust.certificate import certify
from gateway.tuning.route import Hop, Route
from gateway.tuning.rules import simc
from gateway.tuning.settings import Box, Parameter, Settings

WORST_FIT = 0.7
"""A relay fit that leaves more than this share of the response unexplained is not used."""


@dataclass(frozen=True)
class Closed:
    settings: Settings
    fits: dict[int, RelayFit]
    actions: tuple[Tune | SetMode, ...]
    """What repeats the closing, without its tests."""
    too_fast: tuple[Settings, ...] = ()
    """What ran before the loops were slowed down."""

    def entries(self) -> list[Trial]:
        return [settings_entry(each, "closing") for each in self.too_fast]

    def evidence(self, task: TuningTask) -> dict[str, Any]:
        return {
            "relay_fits": [
                {
                    "loop": task.names[loop],
                    "gain": fit.model.gain,
                    "lag": None if fit.model.integrating else fit.model.lag,
                    "delay": fit.model.delay,
                    "error": fit.error,
                }
                for loop, fit in self.fits.items()
            ]
        }


def relay_test(task: TuningTask, loop: int) -> Procedure[RelayFit]:
    """The loop must be in manual and at rest."""
    lead_in = max(task.samples(task.hold / 10), SMOOTHING)
    trace = yield from observe(lead_in)
    start = len(trace) - lead_in
    rest_pv, rest_op = trace.pv[start:, loop].mean(), trace.op[-1, loop]
    offset = rest_op - task.point.op[loop]
    low, high = task.point.op_limits[:, loop]
    amplitude = min(task.relay_steps[loop], high - rest_op, 2 * (rest_op - low))
    hysteresis = max(NOISE_BANDS * task.noise[loop], 0.1 * task.scales[loop])
    relay = Relay(amplitude, hysteresis, int(np.sign(task.limits.centre.kp[loop, loop])))
    yield Move(loop, "output", offset + relay.output)
    for _ in range(task.samples(RELAY_HOLDS * task.hold)):
        trace = yield from observe(1)
        if relay.see(trace.pv[-SMOOTHING:, loop] - rest_pv):
            if relay.finished:
                break
            yield Move(loop, "output", offset + relay.output)
    yield Move(loop, "output", offset)
    if relay.switches < 2:
        raise MethodError(
            f"{task.names[loop]}: the PV did not follow the relay out of its noise; check the sign of kp_range, "
            "or raise relay_step or hold"
        )
    # A manual output is in force from the sample before the one that first shows it.
    inputs = trace.op[start + 1 :, loop] - rest_op
    fit = yield from compute(fit_relay, inputs, trace.pv[start:-1, loop] - rest_pv, task.sample)
    if fit.error > WORST_FIT:
        raise MethodError(f"{task.names[loop]}: the relay test fits no model; raise relay_step")
    return fit


def simc_route(task: TuningTask, current: Settings, loop: int, fit: RelayFit) -> Route:
    """SIMC for one loop in manual, slowed down until it has the margin on the model from its relay test."""
    model = Model.of([[fit.model.element]]).delayed(task.link_delay)
    tuned = [Parameter("kp", loop, loop), Parameter("ki", loop, loop)]
    for speed in (1.0, 1.5, 2.5, 4.0, 8.0):
        gains = simc(fit.model, current.dt[loop] + 2 * task.link_delay, speed)
        allowed = task.limits.clip(current.with_values(zip(tuned, gains, strict=True)))
        try:
            target = task.blocks.snap(current.with_values((each, allowed[each]) for each in tuned))
        except FormError:
            continue
        proof = certify(model, Box.around(target.of_loops([loop])), task.margin + fit.error / 2)
        if proof.certified and target.ki[loop, loop]:
            return Route((Hop(target, proof),), proof, (loop,))
    raise MethodError(f"{task.names[loop]}: no SIMC setting within kp_range and ki_range can be certified")


def close_loops(task: TuningTask, loops: list[int]) -> Procedure[Closed]:
    """Each test sees the loops before it closed, so each certificate covers all that is closed so far."""
    settings, fits = task.running, {}
    actions: list[Tune | SetMode] = []
    for loop in loops:
        yield Announce(f"relay test on {task.names[loop]}")
        if task.auto[loop]:
            yield from _probe(task, loop)
            actions.append(SetMode(loop, auto=False))
            yield actions[-1]
        fits[loop] = yield from relay_test(task, loop)
        route = yield from compute(simc_route, task, settings, loop, fits[loop])
        yield Announce(f"closing {task.names[loop]}")
        for action in (Tune(route, trial=False), SetMode(loop, auto=True)):
            actions.append(action)
            yield action
        yield from settle(task)
        settings = route.target
    if loops and len(task.names) > 1 and (slower := (yield from _slow_down(task, settings))):
        actions.append(Tune(slower, trial=False))
        yield actions[-1]
        return Closed(slower.target, fits, tuple(actions), (settings,))
    return Closed(settings, fits, tuple(actions))


def _probe(task: TuningTask, loop: int) -> Procedure[None]:
    """One step, from which the engine checks the loop's form before any setting is written."""
    for step in probes(task.experiment):
        if step.loop == loop:
            mark = yield Mark()
            yield Move(loop, step.kind, step.size)
            yield from observe(task.samples(task.hold / 2))
            yield Unwind(mark)
            yield from settle(task)


def _slow_down(task: TuningTask, settings: Settings) -> Procedure[Route | None]:
    """Loops that each have their margin may lack it together. A MIMO model of the relay tests shows that."""
    yield Announce("checking the closed loops together")
    try:
        estimate = yield from compute(task.identifier().estimate, (yield from observe()), [settings])
    except IdentificationError:
        yield Announce(note="The relay tests gave no MIMO model, so each loop is certified on its own only.")
        return None
    verifier = task.verifier(estimate, settings)
    if (yield from compute(verifier.admits, settings)):
        return None
    route = yield from compute(verifier.route_to, (yield from compute(verifier.slowed_to_safety, settings)))
    outcome = "so they were slowed down" if route else "and no slower settings could be certified"
    yield Announce(note=f"Together the SIMC settings lack the demanded margin, {outcome}.")
    return route
