"""Sequential loop closing: relay test, fit, SIMC, close, next loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.plans.brief import RELAY_HOLDS, Brief
from gateway.plans.entries import settings_entry
from gateway.plans.outline import probes
from gateway.plans.requests import (
    Announce,
    Findings,
    Mark,
    Move,
    PlanError,
    Procedure,
    SetMode,
    Tune,
    Unwind,
    compute,
    observe,
)
from gateway.plans.stepping import settle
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

    def entries(self) -> list[dict[str, Any]]:
        return [settings_entry(each, "closing") for each in self.too_fast]

    def evidence(self, brief: Brief) -> dict[str, Any]:
        return {
            "relay_fits": [
                {
                    "loop": brief.names[loop],
                    "gain": fit.model.gain,
                    "lag": None if fit.model.integrating else fit.model.lag,
                    "delay": fit.model.delay,
                    "error": fit.error,
                }
                for loop, fit in self.fits.items()
            ]
        }


def relay_test(brief: Brief, loop: int) -> Procedure[RelayFit]:
    """The loop must be in manual and at rest."""
    lead_in = max(brief.samples(brief.hold / 10), SMOOTHING)
    trace = yield from observe(lead_in)
    start = len(trace) - lead_in
    rest_pv, rest_op = trace.pv[start:, loop].mean(), trace.op[-1, loop]
    offset = rest_op - brief.point.op[loop]
    low, high = brief.point.op_limits[:, loop]
    amplitude = min(brief.relay_steps[loop], high - rest_op, 2 * (rest_op - low))
    hysteresis = max(NOISE_BANDS * brief.noise[loop], 0.1 * brief.scales[loop])
    relay = Relay(amplitude, hysteresis, int(np.sign(brief.limits.centre.kp[loop, loop])))
    yield Move(loop, "output", offset + relay.output)
    for _ in range(brief.samples(RELAY_HOLDS * brief.hold)):
        trace = yield from observe(1)
        if relay.see(trace.pv[-SMOOTHING:, loop] - rest_pv):
            if relay.finished:
                break
            yield Move(loop, "output", offset + relay.output)
    yield Move(loop, "output", offset)
    if relay.switches < 2:
        raise PlanError(
            f"{brief.names[loop]}: the PV did not follow the relay out of its noise; check the sign of kp_range, "
            "or raise relay_step or hold"
        )
    # A manual output is in force from the sample before the one that first shows it.
    inputs = trace.op[start + 1 :, loop] - rest_op
    fit = yield from compute(fit_relay, inputs, trace.pv[start:-1, loop] - rest_pv, brief.sample)
    if fit.error > WORST_FIT:
        raise PlanError(f"{brief.names[loop]}: the relay test fits no model; raise relay_step")
    return fit


def simc_route(brief: Brief, current: Settings, loop: int, fit: RelayFit) -> Route:
    """SIMC for one loop in manual, slowed down until it has the margin on the model from its relay test."""
    model = Model.of([[fit.model.element]]).delayed(brief.link_delay)
    tuned = [Parameter("kp", loop, loop), Parameter("ki", loop, loop)]
    for speed in (1.0, 1.5, 2.5, 4.0, 8.0):
        gains = simc(fit.model, current.dt[loop] + 2 * brief.link_delay, speed)
        allowed = brief.limits.clip(current.with_values(zip(tuned, gains, strict=True)))
        try:
            target = brief.blocks.snap(current.with_values((each, allowed[each]) for each in tuned))
        except FormError:
            continue
        proof = certify(model, Box.around(target.of_loops([loop])), brief.margin + fit.error / 2)
        if proof.certified and target.ki[loop, loop]:
            return Route((Hop(target, proof),), proof, (loop,))
    raise PlanError(f"{brief.names[loop]}: no SIMC setting within kp_range and ki_range can be certified")


def close_loops(brief: Brief, loops: list[int]) -> Procedure[Closed]:
    """Each test sees the loops before it closed, so each certificate covers all that is closed so far."""
    settings, fits = brief.running, {}
    actions: list[Tune | SetMode] = []
    for loop in loops:
        yield Announce(f"relay test on {brief.names[loop]}")
        if brief.auto[loop]:
            yield from _probe(brief, loop)
            actions.append(SetMode(loop, auto=False))
            yield actions[-1]
        fits[loop] = yield from relay_test(brief, loop)
        route = yield from compute(simc_route, brief, settings, loop, fits[loop])
        yield Announce(f"closing {brief.names[loop]}")
        for action in (Tune(route, trial=False), SetMode(loop, auto=True)):
            actions.append(action)
            yield action
        yield from settle(brief)
        settings = route.target
    if loops and len(brief.names) > 1 and (slower := (yield from _slow_down(brief, settings))):
        actions.append(Tune(slower, trial=False))
        yield actions[-1]
        return Closed(slower.target, fits, tuple(actions), (settings,))
    return Closed(settings, fits, tuple(actions))


def _probe(brief: Brief, loop: int) -> Procedure[None]:
    """One step, from which the engine checks the loop's form before any setting is written."""
    for step in probes(brief.experiment):
        if step.loop == loop:
            mark = yield Mark()
            yield Move(loop, step.kind, step.size)
            yield from observe(brief.samples(brief.hold / 2))
            yield Unwind(mark)
            yield from settle(brief)


def _slow_down(brief: Brief, settings: Settings) -> Procedure[Route | None]:
    """Loops that each have their margin may lack it together. A MIMO model of the relay tests shows that."""
    yield Announce("checking the closed loops together")
    try:
        estimate = yield from compute(brief.identifier().estimate, (yield from observe()), [settings])
    except IdentificationError:
        yield Announce(note="The relay tests gave no MIMO model, so each loop is certified on its own only.")
        return None
    verifier = brief.verifier(estimate, settings)
    if (yield from compute(verifier.admits, settings)):
        return None
    route = yield from compute(verifier.route_to, (yield from compute(verifier.slowed_to_safety, settings)))
    outcome = "so they were slowed down" if route else "and no slower settings could be certified"
    yield Announce(note=f"Together the SIMC settings lack the demanded margin, {outcome}.")
    return route


def simc_plan(brief: Brief) -> Procedure[Findings]:
    """Closes the loops that are in manual; when none is, tests and retunes each loop in turn."""
    every = list(range(len(brief.names)))
    closed = yield from close_loops(brief, [loop for loop in every if not brief.auto[loop]] or every)
    yield Announce(trials=[*closed.entries(), settings_entry(closed.settings, "closing")])
    return Findings(closed.actions, closed.evidence(brief))
