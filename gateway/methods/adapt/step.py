"""One adaptation: the smallest change of gains that mends the worst predicted violation."""

import numpy as np

from gateway.methods.adapt.forecast import Forecast
from gateway.tuning.arrays import Floats
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.route import Route, Verifier
from gateway.tuning.settings import Box, Parameter, Settings

LEAST_SENSITIVITY = 1e-5
"""The paper's β, in thresholds for a doubling of a gain."""
LEAST_CHANGE = 0.01
"""A smaller share of a gain is not worth a write."""


def adaptable(limits: Box, running: Settings) -> list[Parameter]:
    """Changes are shares of the present value, so a gain of zero stays there."""
    return [each for each in limits.free_parameters() if each.name in ("kp", "ki") and running[each]]


def bounded_step(slopes: Floats, wanted: float, low: Floats, high: Floats) -> Floats:
    """The shortest x in [low, high] that brings slopes·x nearest to `wanted`. The bounds must hold 0.

    It is clip(λ·slopes), and slopes·x is piecewise linear in λ, with a corner wherever a bound is met.
    """
    acting = slopes != 0
    corners = np.unique([0.0, *(low[acting] / slopes[acting]), *(high[acting] / slopes[acting])])
    reached = np.clip(np.outer(corners, slopes), low, high) @ slopes
    return np.clip(np.interp(wanted, reached, corners) * slopes, low, high)


def adapted(
    settings: Settings,
    parameters: list[Parameter],
    limits: Box,
    prediction: Forecast,
    correction: Floats,
    threshold: Floats,
    pace: Floats,
    max_change: float,
) -> Settings:
    """`correction` comes from the envelope. No more of it is asked for than `pace`, each PV's own recent move."""
    slopes = prediction.sensitivity * [settings[each] for each in parameters]
    # Within the dead time no gain can help.
    reachable = np.abs(slopes).max(axis=2, initial=0.0) > LEAST_SENSITIVITY * threshold
    violation = reachable * np.abs(correction) / threshold
    if not violation.any():
        return settings
    ahead, loop = np.unravel_index(violation.argmax(), violation.shape)
    wanted = float(np.clip(correction[ahead, loop], -pace[loop], pace[loop]))
    room = np.sort([[end[each] / settings[each] - 1 for each in parameters] for end in (limits.low, limits.high)], 0)
    low, high = np.clip(room[0], -max_change, 0.0), np.clip(room[1], 0.0, max_change)
    shares = bounded_step(slopes[ahead, loop], wanted, low, high)
    return settings.with_values(
        (each, settings[each] * (1 + share)) for each, share in zip(parameters, shares, strict=True)
    )


def checked_route(verifier: Verifier, wanted: Settings) -> Route | None:
    """The way from the verifier's home towards `wanted`; None keeps the present gains.

    Settings that lack the margin, or lie outside the box, are first left for the nearest slower ones that qualify.
    """
    home = verifier.home
    start = verifier.limits.clip(home)
    if not verifier.admits(start):
        return verifier.route_to(verifier.slowed_to_safety(start))
    if home not in verifier.limits:
        return verifier.route_to(start)
    if not _differ(wanted, home) or not is_stable(verifier.estimate.model, wanted):
        return None
    route = verifier.route_towards(wanted, home)
    return route if route and _differ(route.target, home) else None


def _differ(new: Settings, old: Settings) -> bool:
    return not np.allclose([new.kp, new.ki], [old.kp, old.ki], rtol=LEAST_CHANGE, atol=0.0)
