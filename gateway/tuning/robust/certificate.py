"""Certificates: every setting in a box keeps a linear model stable, with a stated disk margin.

With one fixed dt for all loops the statement is about the exact sampled model. Otherwise it is about the
continuous model behind holds, widened by the aliasing in each loop's own path but not between loops.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Model
from gateway.tuning.robust import proof
from gateway.tuning.robust.uncertainty import UncertainLoop
from gateway.tuning.settings import FIELDS, Box, Settings

MAX_HALVINGS = 8
# The search for the largest box ends when it is known to this share of its size.
SIZE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Certificate:
    """`mu` is below 1 exactly when the box is certified, and None when its centre is unstable."""

    model: Model
    box: Box
    margin: float
    certified: bool
    mu: float | None
    spans: tuple[proof.Span, ...] = field(default=(), repr=False)

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        spans = tuple(proof.Span(span["end"], tuple(span["d"]), tuple(span["g"])) for span in data["spans"])
        model, box = Model.from_json(data["model"]), Box.from_json(data["box"])
        return cls(model, box, data["margin"], data["certified"], data["mu"], spans)

    def to_json(self) -> dict[str, Any]:
        return {
            "model": self.model.to_json(),
            "box": self.box.to_json(),
            "margin": self.margin,
            "certified": self.certified,
            "mu": self.mu,
            "spans": [span._asdict() for span in self.spans],
        }

    def recheck(self) -> bool:
        """Whether the stored scalings prove the box. Everything else is worked out again, with no search."""
        if not self.certified or self.mu is None or not self.mu < 1:
            return False
        try:
            blocks = UncertainLoop(self.model, self.box, self.margin)
        except ValueError:
            return False
        if blocks.loop.stable_grid is None or not blocks.centre_is_typical():
            return False
        return not blocks.real.size or proof.holds(blocks, self.mu, self.spans)


def certify(model: Model, box: Box, margin: float, *, tight: bool = False) -> Certificate:
    """Tries to prove that every setting in the box is stable with at least this disk margin.

    A margin of 0 asks for stability alone. With `tight`, `mu` is the peak of the bound to about 1%, so
    the ranges and the margin could all be 1 / mu times as wide; without, it tells only which side of 1.
    """
    blocks = UncertainLoop(model, box, margin)
    if blocks.loop.stable_grid is None:
        return Certificate(model, box, margin, certified=False, mu=None)
    if not blocks.real.size:
        return Certificate(model, box, margin, certified=True, mu=0.0)
    if not blocks.centre_is_typical():
        return Certificate(model, box, margin, certified=False, mu=1.0)
    level, spans = proof.prove(blocks, tight=tight)
    return Certificate(model, box, margin, level < 1, level, spans if level < 1 else ())


def largest_box(model: Model, anchor: Settings, outer: Box, margin: float) -> Certificate | None:
    """The largest certified box found that holds the anchor and reaches towards the outer box's faces.

    None if not even the anchor alone can be certified.
    """
    outer = Box.around(anchor, outer.low, outer.high)
    whole = certify(model, outer, margin)
    if whole.certified:
        return whole
    best = certify(model, _part_of(outer, anchor, 0.0), margin)
    if not best.certified:
        return None
    passed, failed = 0.0, 1.0
    for _ in range(MAX_HALVINGS):
        share = (passed + failed) / 2
        attempt = certify(model, _part_of(outer, anchor, share), margin)
        if attempt.certified:
            best, passed = attempt, share
        else:
            failed = share
        if failed - passed <= SIZE_TOLERANCE * failed:
            break
    return best


def _part_of(outer: Box, anchor: Settings, share: float) -> Box:
    def face(far: Settings) -> Settings:
        moved = {name: _towards(getattr(anchor, name), getattr(far, name), share) for name in FIELDS}
        # The setpoint weight plays no part in stability.
        return Settings(**{**moved, "b": far.b})

    return Box(face(outer.low), face(outer.high))


def _towards(near: Floats, far: Floats, share: float) -> Floats:
    """A share of the way: by ratio between numbers of one sign, otherwise by difference."""
    same_sign = near * far > 0
    ratio = np.divide(far, near, out=np.ones_like(near), where=same_sign)
    return np.where(same_sign, near * ratio**share, near + share * (far - near))
