"""Proves μ < level at every frequency, not only on a grid, where a real μ could jump between points.

The scaling inequality is convex in M. Over a short interval M follows a quartic arc, which lies in the
convex hull of its five Bézier control points, so one pair of scalings that holds at those points holds
over the interval. What a quartic misses is of fifth order in steps that resolve every pole and delay.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.robust import mu, scalings
from gateway.tuning.robust.loop import on_axis
from gateway.tuning.robust.uncertainty import UncertainLoop

POINTS_PER_DECADE = 6
MAX_BISECTIONS = 10
# A proof stops at this level, so that rounding and the quartic's remainder cannot carry μ to 1.
PASS_LEVEL = 0.999
RECHECK_ALLOWANCE = 1.0005
# A tight bound is this far above the largest value found at a single frequency.
TIGHT_ALLOWANCE = 1.01
LOWEST_LEVEL = 1e-3

_POSITIONS = np.linspace(0, 1, 5)
_TO_CONTROL_POINTS = np.linalg.inv(
    [[math.comb(4, k) * t**k * (1 - t) ** (4 - k) for k in range(5)] for t in _POSITIONS]
)
# M is analytic at the origin, where it cannot be evaluated; these points surround the first interval.
_AROUND_ORIGIN = np.array([2, 2j, 1j, -2, -2j])


class Span(NamedTuple):
    """The scalings that hold from the end of the span before (or 0) up to the frequency `end`."""

    end: float
    d: tuple[float, ...]
    g: tuple[float, ...]


def prove(blocks: UncertainLoop, *, tight: bool) -> tuple[float, tuple[Span, ...]]:
    """The level proved and its spans. Unless tight, a failure gives a value of 1 or more and no spans."""
    level = _level_above(_peak_on_grid(blocks)) if tight else PASS_LEVEL
    edges = _edges(blocks, level)
    if edges is None:
        return 1.0, ()
    pending: list[tuple[float, float, mu.Bound | None]] = [
        (edges[k - 1], edges[k], None) for k in range(len(edges) - 1, 0, -1)
    ]
    spans, last = [], None
    for depth in range(MAX_BISECTIONS + 1):
        if not pending:
            break
        starts, ends, parents = zip(*pending, strict=True)
        pending = []
        hulls = _hulls(blocks, np.array(starts), np.array(ends))
        centres = np.add(starts, ends) / 2
        middles = blocks.matrices(on_axis(centres), centres)
        for start, end, parent, hull, middle in zip(starts, ends, parents, hulls, middles, strict=True):
            last = mu.upper_bound(hull, blocks.real, parent or last, enough=level, hopeless=level)
            if last.value > level:
                part = middle[None] if depth < MAX_BISECTIONS else hull
                least = mu.upper_bound(part, blocks.real, last, enough=level, tolerance=0.002)
                if least.value > level and not tight:
                    return max(least.value, 1.0), ()
                level = _level_above(least.value) if least.value > level else level
                if depth < MAX_BISECTIONS:
                    pending += [((start + end) / 2, end, least), (start, (start + end) / 2, least)]
                    continue
                last = least
            spans.append(Span(float(end), tuple(last.d.tolist()), tuple(last.g.tolist())))
    return level, tuple(sorted(spans))


def holds(blocks: UncertainLoop, level: float, spans: Sequence[Span]) -> bool:
    """Whether these scalings prove the level, on intervals worked out afresh."""
    level *= RECHECK_ALLOWANCE
    if not (0 < level < 1 and spans and all(len(s.d) == len(s.g) == len(blocks.real) for s in spans)):
        return False
    ends, d, g = (np.array(column, dtype=float) for column in zip(*spans, strict=True))
    if not (np.isfinite([d, g]).all() and np.all(d > 0) and np.all(np.diff(ends, prepend=0) > 0)):
        return False
    needed = _edges(blocks, level)
    if needed is None or needed[-1] > ends[-1] * (1 + 1e-9):
        return False
    edges = np.union1d(needed[needed < ends[-1]], ends)
    hulls = _hulls(blocks, edges[:-1], edges[1:])
    return all(
        scalings.log_slack(hull, d[k], g[k] * blocks.real, level**2) > -math.inf
        for hull, k in zip(hulls, np.searchsorted(ends, edges[1:]), strict=True)
    )


def _level_above(value: float) -> float:
    level = max(value * TIGHT_ALLOWANCE, LOWEST_LEVEL)
    return min(level, PASS_LEVEL) if value <= PASS_LEVEL else max(level, 1.0)


def _peak_on_grid(blocks: UncertainLoop) -> float:
    """A first value for the peak. The disc alone gives μ = margin / 2 where the loop has no gain."""
    peak, last = blocks.margin / 2, None
    edges = _edges(blocks, PASS_LEVEL)
    if edges is not None:
        for matrix in blocks.matrices(on_axis(edges[:0:-1]), edges[:0:-1]):
            last = mu.upper_bound(matrix[None], blocks.real, last, enough=max(peak, LOWEST_LEVEL))
            peak = max(peak, last.value)
    return peak


def _edges(blocks: UncertainLoop, level: float) -> Floats | None:
    """Intervals from 0 to where small gain takes over, short enough for the quartic arcs."""
    loop, low = blocks.loop, blocks.loop.indentation
    if low is None:
        return None
    grid = loop.smooth_grid(low, blocks.top, POINTS_PER_DECADE)
    grid = grid[: np.searchsorted(grid, blocks.quiet_from(low, level)) + 1]
    found = loop.refined(loop.with_delays_resolved(grid, np.ones(len(grid), dtype=bool)))
    return None if found is None else np.append(0.0, found[0])


def _hulls(blocks: UncertainLoop, starts: Floats, ends: Floats) -> Complexes:
    """For each interval, five matrices whose convex hull holds M."""
    at_origin = starts == 0
    s = on_axis(starts[:, None] + np.outer(ends - starts, _POSITIONS))
    s[at_origin] = np.outer(ends[at_origin], _AROUND_ORIGIN)
    size = len(blocks.real)
    samples = blocks.matrices(s.ravel(), ends.repeat(len(_POSITIONS))).reshape(*s.shape, size, size)
    hulls = (_TO_CONTROL_POINTS @ samples.reshape(*s.shape, -1)).reshape(samples.shape)
    hulls[at_origin] = samples[at_origin]
    return hulls
