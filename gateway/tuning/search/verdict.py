"""Whether settings are worth a change to a running plant and, if not, why not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gateway.tuning.aim import MOST_MS, STYLES
from gateway.tuning.arrays import Floats
from gateway.tuning.performance import Figures
from gateway.tuning.search.cost import Cost
from gateway.tuning.search.space import Space
from gateway.tuning.search.trust_region import Gaps
from gateway.tuning.settings import Settings

LEAST_GAIN = 0.1
"""A smaller fall in cost is not worth a change to a running plant."""
OFF_STYLE = 1.25
"""Running settings whose Ms is this many times their style's are worth calming, inside the limits."""
SURELY, LIKELY, PERHAPS = 2, 0, 1
"""Which end of a cost's interval must show the gain."""


@dataclass(frozen=True)
class Verdict:
    cost: Cost
    gaps: Gaps
    space: Space
    names: Sequence[str]

    def costs(self, settings: Settings) -> Floats:
        """On each model, corrected by what the trials have shown."""
        return self._costs(settings, self.cost.signoff.performance(settings))

    def _costs(self, settings: Settings, figures: Figures) -> Floats:
        gap, _ = self.gaps(self.space.locate(settings)[None])
        return np.nan_to_num(self.cost(settings, figures), nan=1e9) * np.exp(gap[0])

    def benefit(self, settings: Settings, certainty: int) -> str | None:
        """What the settings bring, in words; None if that is too little."""
        signoff, bounds = self.cost.signoff, self.cost.signoff.spread.bounds
        before, after = signoff.before, signoff.performance(settings)
        # An engineer signs for an averaging level's band, whatever it costs.
        if np.any(bounds(signoff.band_use(after))[certainty] > 1):
            return None
        costs = self._costs(settings, after)
        if bounds(np.log(costs))[certainty] < np.log(1 - LEAST_GAIN):
            return f"the cost falls by {1 - costs[0]:.0%}"
        if np.any(bounds(-signoff.band_use(before))[certainty] < -1):
            return "the level now stays in its band"
        # Minus the modulus margin, so that its ends lie the same way round as a cost's.
        old, change = (
            bounds(before.modulus_margin)[certainty],
            bounds(before.modulus_margin - after.modulus_margin)[certainty],
        )
        calmer = (old < 1 / min(MOST_MS, OFF_STYLE * STYLES[signoff.aim.style].ms)) & (change < -0.04)
        if signoff.aim.limited and calmer.any():
            loop = int(np.argmin(np.where(calmer, old, np.inf)))
            ms = 1 / before.modulus_margin[0, loop], 1 / after.modulus_margin[0, loop]
            return f"the Ms of {self.names[loop]} falls from {ms[0]:.1f} to {ms[1]:.1f}"
        return None

    def why_no_better(self, ideal: Settings) -> str:
        """For when not even an exact model's best settings would be worth a change."""
        signoff, cost = self.cost.signoff, self.cost.signoff.ratio_interval(self.costs(ideal))
        figures = signoff.performance(ideal, 1)
        if np.any(use := signoff.band_use(figures)[0] > 1):
            name = self.names[int(np.argmax(use))]
            return f"No settings keep {name} in its band for the stated flow change. Widen its band or its kp_range."
        room, style = np.max(signoff.room(figures)[0], axis=0), signoff.aim.style
        gain = f"at most {1 - cost.low:.0%} lower" if cost.low < 1 else "no lower"
        text = f"The running settings are already near the best: in the {style} style the cost could be {gain}."
        if room[3:].min() < 0.01:
            limit, loop = np.unravel_index(np.argmin(room[3:]), room[3:].shape)
            bind = f"{self.names[int(loop)]} would {signoff.limit_in_words(int(limit) + 3)}"
            return f"{text} To go further, {bind}; tuning.max_loop_loss can allow that."
        if pinned := self.at_range_limits(ideal):
            return f"{text} {pinned[0]}"
        return text if style == "tight" else f"{text} A tighter style would trade robustness for more."

    def at_range_limits(self, settings: Settings) -> list[str]:
        space, point = self.space, self.space.locate(settings)
        ends = np.minimum(point - space.low, space.high - point) < 0.01
        pinned: dict[str, dict[str, None]] = {}
        for parameter in (each for each, end in zip(space.parameters, ends, strict=True) if end and each.name != "b"):
            key = "period" if parameter.name == "dt" else parameter.name
            pinned.setdefault(key, {})[self.names[parameter.row]] = None
        return [
            f"{key}_range holds back {', '.join(loops)}; a wider one may do better." for key, loops in pinned.items()
        ]
