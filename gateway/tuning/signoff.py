"""The limits that an engineer signs for, judged over the model's uncertainty, and the style's aims inside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gateway.tuning.aim import MOST_LOSS, MOST_MS, MOST_NOISE, STYLES, Aim
from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.identify.spread import Spread
from gateway.tuning.performance import Figures, Performance
from gateway.tuning.prediction import Comparison, Interval, LoopPrediction, Prediction
from gateway.tuning.settings import Box, Settings

SURE = 2.5
"""Standard deviations by which a limit must be kept."""
NOISE_DOUBT = 1.08
"""The measured noise may be too low by this factor."""
FEWEST_SCANS = 4.0
"""A reset time aims to be at least this many controller periods."""
MOST_REBOUND = 1.05
"""An averaging level that swings back by less does not cycle."""
MS_PRICE, BAND_PRICE, OTHER_PRICE, OVERSHOOT_PRICE = 1.6, 12.0, 3.0, 1.5
"""The per cent of cost that the search gives to come one per cent nearer an aim; for Ms, per cent of Ms − 1.

An ordinary loop gains less than that by missing the aim. One that can barely reach it is not crippled for its sake.
"""


@dataclass(frozen=True)
class Signoff:
    """Compares settings with the `running` ones."""

    estimate: Estimate
    aim: Aim
    running: Settings
    limits: Box
    hold: float
    noise: Floats

    @cached_property
    def performance(self) -> Performance:
        aim, models = self.aim, self.estimate.models
        steps = np.array([aim.setpoint_steps, aim.load_steps if aim.load_steps.all() else aim.op_widths / 100])
        return Performance(models, self.running, self.limits, self.hold, steps, self.noise)

    @property
    def spread(self) -> Spread:
        return self.estimate.spread

    @cached_property
    def before(self) -> Figures:
        return self.performance(self.running)

    @cached_property
    def averaging(self) -> Floats:
        """1 for each averaging loop."""
        return np.array([each is not None for each in self.aim.averaging], dtype=float)

    @cached_property
    def fragile(self) -> bool:
        """Whether some loop surely runs with too high an Ms."""
        return self.aim.limited and bool(np.any(self.spread.bounds(self.before.modulus_margin)[2] < 1 / MOST_MS))

    def error_ratios(self, figures: Figures) -> Floats:
        return figures.errors / self.before.errors[: len(figures.errors)]

    def band_use(self, figures: Figures) -> Floats:
        """The share of its band that each averaging loop needs; 0 for other loops."""
        return figures.excursion * [each.flow_change / each.band if each else 0.0 for each in self.aim.averaging]

    def room(self, figures: Figures) -> Floats:
        """How far each limit is kept, in about per cent / 100: shape (models, 2, limits, loops).

        A limit is kept if either of its two values is not negative: the first is absolute, and the second says
        that things are no worse than they were.
        """
        count, before, aim = len(figures.modulus_margin), self.before, self.aim
        free = np.ones_like(figures.modulus_margin)
        ms = [MOST_MS * figures.modulus_margin - 1, MOST_MS * (figures.modulus_margin - before.modulus_margin[:count])]
        noise = [1 - NOISE_DOUBT * figures.noise / (MOST_NOISE * aim.op_widths)]
        noise.append((before.noise[:count] - figures.noise) / (MOST_NOISE * aim.op_widths))
        use = self.band_use(figures)
        pairs = [ms, noise] if aim.limited else [[figures.modulus_margin, figures.modulus_margin], [free, free]]
        pairs.append([1 - use, self.band_use(before)[:count] - use])
        # A fragile unit may pay to become robust, unless the engineer has named a price.
        capped = aim.loop_loss is not None and not (self.fragile and aim.loop_loss == MOST_LOSS)
        losses = np.log(1 + (aim.loop_loss or 0.0)) - np.log(self.error_ratios(figures))
        for loss in np.moveaxis(np.clip(losses, -3, 3).reshape(count, -1, self.running.size), 1, 0):
            pairs.append([np.where(capped & (self.averaging == 0), loss, free)] * 2)
        return np.transpose(pairs, (2, 1, 0, 3))

    def complaint(self, settings: Settings, names: Sequence[str]) -> str | None:
        """The limit that the settings are least sure to keep, in words; None if they surely keep all."""
        room = self.room(self.performance(settings))
        kept = np.max(room[0] - SURE * self.spread.below(room), axis=0)
        if kept.min() >= -1e-9:
            return None
        limit, loop = np.unravel_index(np.argmin(kept), kept.shape)
        return f"{names[int(loop)]} might {self.limit_in_words(int(limit))}"

    def limit_in_words(self, limit: int) -> str:
        if limit < 3:
            noisy = f"move its output by more than {MOST_NOISE:.1%} on noise"
            return (f"have an Ms above {MOST_MS:g}", noisy, "leave its band")[limit]
        return f"have over {self.aim.loop_loss or 0:.0%} more error on {'setpoint' if limit < 7 else 'load'} steps"

    def allows(self, settings: Settings) -> bool:
        return self.complaint(settings, [""] * settings.size) is None

    def misses(self, settings: Settings, figures: Figures, band_doubt: Floats) -> Floats:
        """By how much the best model misses each aim, times its price: shape (aims, loops). Negative where met."""
        style, level, limited = STYLES[self.aim.style], self.averaging > 0, float(self.aim.limited)
        ms = np.where(level, STYLES["gentle"].ms, style.ms)
        noise = np.maximum(style.noise * self.aim.op_widths, 0.97 * self.before.noise[0])
        # A block that runs on next to pure integral action may go on doing so.
        scans = np.minimum(FEWEST_SCANS, _scans_in_reset(self.running))
        resets = np.where(scans > 0, np.log((scans + 0.1) / (_scans_in_reset(settings) + 0.1)), 0.0)
        shape = np.where(level, np.log(figures.rebound[0] / MOST_REBOUND), figures.overshoot[0] - style.overshoot)
        return np.array(
            [
                limited * MS_PRICE * ms / (ms - 1) * (1 - ms * figures.modulus_margin[0]),
                limited * OTHER_PRICE * (figures.noise[0] / noise - 1),
                limited * OTHER_PRICE * resets,
                np.where(level, OTHER_PRICE, limited * OVERSHOOT_PRICE) * shape,
                BAND_PRICE * (self.band_use(figures)[0] + band_doubt - 1),
            ]
        )

    def prediction(self, names: Sequence[str], settings: Settings | None, costs: Floats | None = None) -> Prediction:
        """`costs` are the new settings' on each model, or on the first few."""
        before, after = self.before, self.performance(settings) if settings else None
        loops = []
        for i, (name, averaging) in enumerate(zip(names, self.aim.averaging, strict=True)):

            def compared(field: str, factor: float = 1.0, i: int = i) -> Comparison:
                old, *new = (self._interval(field, factor * getattr(f, field)[:, i]) for f in (before, after) if f)
                return Comparison(old, next(iter(new), None))

            errors = self.error_ratios(after)[:, :, -1, 1, i] if after else None
            loops.append(
                LoopPrediction(
                    name,
                    ms=compared("modulus_margin"),
                    overshoot=compared("overshoot"),
                    noise=compared("noise", 1 / self.aim.op_widths[i]),
                    setpoint_error=None if errors is None else self.ratio_interval(errors[:, 0]),
                    load_error=None if errors is None else self.ratio_interval(errors[:, 1]),
                    movement=self.ratio_interval((after.movement / before.movement)[:, i]) if after else None,
                    excursion=compared("excursion", averaging.flow_change) if averaging else None,
                    backlash=float(self.estimate.backlash[i]),
                )
            )
        return Prediction(self.aim.style, None if costs is None else self.ratio_interval(costs), tuple(loops))

    def ratio_interval(self, ratios: Floats) -> Interval:
        return Interval(*np.exp(self.spread.bounds(np.clip(np.log(ratios), -20, 20))).tolist())

    def _interval(self, field: str, values: Floats) -> Interval:
        value, low, high = np.maximum(self.spread.bounds(values), 0.01 if field == "modulus_margin" else 0.0).tolist()
        return (
            Interval(1 / value, 1 / max(min(high, 1.0), value), 1 / low)
            if field == "modulus_margin"
            else Interval(value, low, high)
        )


def _scans_in_reset(settings: Settings) -> Floats:
    """Each loop's reset time in controller periods, up to a million."""
    kp, ki = np.abs(np.diag(settings.kp)), np.abs(np.diag(settings.ki))
    return kp / (ki * settings.dt + 1e-6 * kp + 1e-300)
