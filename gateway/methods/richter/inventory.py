"""Richter's rules for vessels in series: tight SIMC, feed-forward, the search bounds and the two costs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.costs import ISE, ITAE, SETTLING, Objective
from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.model import Model
from gateway.tuning.robust.certificate import certify, largest_box
from gateway.tuning.route import LEAST_UNCERTAINTY
from gateway.tuning.rules import simc
from gateway.tuning.settings import Box, Parameter, Settings

GAIN_RANGE, RESET_TIME_RANGE = (0.4, 2.0), (0.5, 5.0)
"""Equation 5.10, as factors of the starting settings."""
GROWTHS = (4.0, 2.0)
"""Of the highest gain. The slow ends stay: beyond them lie only settings that do not settle within a step."""


def tight_simc(model: Fotd, dt: float) -> tuple[float, float]:
    """(kp, ki) for a closed-loop time constant of a tenth of the lag."""
    return simc(model, dt, speed=0.1 * model.lag / (model.delay + dt / 2))


def element(row: int, col: int) -> list[Parameter]:
    return [Parameter("kp", row, col), Parameter("ki", row, col)]


def couplings(limits: Box, col: int) -> list[Parameter]:
    """The gains below the diagonal of this column that the site lets change."""
    return [p for p in limits.free_parameters() if p.name in ("kp", "ki") and p.row > p.col == col]


def fed_forward(settings: Settings, gains: Sequence[Parameter]) -> Settings:
    """Each of these gains copies the diagonal one of its column."""
    return settings.with_values((p, settings[p._replace(row=p.col)]) for p in gains)


def mu_bounds(model: Model, start: Settings, gains: Sequence[Parameter], limits: Box) -> Box | None:
    """The initial ranges of these gains, grown or shrunk to a box that is stable throughout."""

    def ranges(growth: float) -> Box:
        (low, high), (short, long) = GAIN_RANGE, RESET_TIME_RANGE
        ends = ({"kp": low, "ki": low / long}, {"kp": growth * high, "ki": high / short})
        corners = [limits.clip(start.with_values((p, start[p] * end[p.name]) for p in gains)) for end in ends]
        return Box.around(start, *(start.with_values((p, corner[p]) for p in gains) for corner in corners))

    initial = ranges(1.0)
    for grown in map(ranges, GROWTHS):
        if grown != initial and certify(model, grown, LEAST_UNCERTAINTY).certified:
            return grown
    certificate = largest_box(model, start, initial, LEAST_UNCERTAINTY)
    return certificate.box if certificate else None


def settling_cost(objective: Objective, loop: int) -> Objective:
    weights = np.zeros_like(objective.weights)
    weights[SETTLING, loop] = 1.0
    return replace(objective, weights=weights, reference=np.ones_like(weights), op_span=None)


def q_cost(objective: Objective, steps: Floats, hold: float) -> Objective:
    """Q = Σ 0.2·ISE + 0.8·ITAE. Its weights suit the thesis's units, in which a step is 3 and a hold is 30."""
    weights, reference = np.zeros_like(objective.weights), np.ones_like(objective.weights)
    error, time = steps / 3, hold / 30
    weights[ISE], reference[ISE] = 0.2, error**2 * time
    weights[ITAE], reference[ITAE] = 0.8, error * time**2
    return replace(objective, weights=weights, reference=reference, op_span=None)
