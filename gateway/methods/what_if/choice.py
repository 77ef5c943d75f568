"""From a style, a speed and typed numbers to settings that the tags can hold and the site allows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gateway.errors import InputError
from gateway.methods.what_if.question import Question
from gateway.tuning.aim import MOST_MS, STYLES, StyleName
from gateway.tuning.arrays import Floats
from gateway.tuning.forms import FormError
from gateway.tuning.pid_blocks import GAIN_ROLES, PidBlocks, Slot
from gateway.tuning.settings import GAINS, Box, Parameter, Settings
from gateway.tuning.signoff import SURE, Signoff

STYLE_STEPS = 16
STYLE_MODELS = 9
"""Enough to tell roughly how doubtful an Ms is."""
RANGE_KEYS = {"kp": "kp_range", "ki": "ki_range", "kd": "kd_range", "b": "weight_range", "dt": "period_range"}


@dataclass(frozen=True)
class Chooser:
    signoff: Signoff
    blocks: PidBlocks
    start: Settings
    names: tuple[str, ...]
    slots: Mapping[str, Slot]
    """By the names that engineers type."""
    _styled: dict[StyleName, Floats] = field(default_factory=dict, init=False)

    @cached_property
    def reach(self) -> Box:
        return Box.around(self.signoff.limits.low, self.signoff.limits.high, self.signoff.running)

    def settings(self, question: Question) -> Settings:
        """Raises InputError."""
        if unknown := question.settings.keys() - self.slots.keys():
            raise InputError(f"settings: {min(unknown)!r} is not one of {', '.join(self.slots)}")
        if question.style and question.style not in self._styled:
            self._styled[question.style] = self._speeds_for(question.style)
        speeds = question.speed * (self._styled[question.style] if question.style else np.ones(self.start.size))
        typed = {self.slots[name]: value for name, value in question.settings.items()}
        try:
            native = self.blocks.encode(self._scaled(speeds))
            short = native | {s: float(f"{v:.3g}") for s, v in native.items() if s.role in GAIN_ROLES}
            if np.any(speeds != 1) and self.blocks.snap(self.blocks.decode(short)) in self.reach:
                native = short
            chosen = self.blocks.snap(self.blocks.decode(native | typed))
        except FormError as error:
            raise InputError(f"settings: {error}") from error
        self._require_in_range(chosen)
        return chosen

    def _scaled(self, speeds: Floats) -> Settings:
        start, rows = self.start, speeds[:, None]
        scaled = replace(start, kp=start.kp * rows, ki=start.ki * rows ** self._powers[:, None], kd=start.kd * rows)
        inside = self.reach.clip(scaled)
        # Rounding to a tag must not carry a value over the end of its range.
        ends = [p for p in self.reach.free_parameters() if inside[p] != scaled[p]]
        return inside.with_values((p, 0.999 * inside[p] + 0.001 * self.reach.clip(start)[p]) for p in ends)

    @cached_property
    def _powers(self) -> Floats:
        """Of the speed, for ki: 1 keeps the reset time, and 2 keeps the damping where the plant acts as a tank."""
        powers, model = np.ones(self.start.size), self.signoff.estimate.model
        for i, (kp, ki) in enumerate(zip(np.diag(self.start.kp), np.diag(self.start.ki), strict=True)):
            if kp and ki and (own := model.elements[i][i]):
                low, high = np.abs(own.response(1j * abs(ki / kp) * np.exp([-0.1, 0.1])))
                powers[i] = np.clip(10 * np.log(low / high), 1, 2)
        return powers

    def _speeds_for(self, name: StyleName) -> Floats:
        """Where the model's doubt would carry Ms over its limit, the aim is lowered by that much."""
        signoff, least = self.signoff, 1 / STYLES[name].ms
        speeds = self._fastest(name, np.full(self.start.size, least))
        doubt = signoff.spread.below(signoff.performance(self._scaled(speeds), STYLE_MODELS).modulus_margin)
        sure = np.minimum(1 / MOST_MS + 1.1 * SURE * doubt, 1 / STYLES["gentle"].ms)
        return self._fastest(name, np.maximum(least, sure)) if np.any(sure > least) else speeds

    def _fastest(self, name: StyleName, modulus_margins: Floats) -> Floats:
        """Each loop steps up or down, and halves its step when it turns. An averaging loop stays as it is."""
        signoff = self.signoff
        noise = np.maximum(STYLES[name].noise * signoff.aim.op_widths, 0.97 * signoff.before.noise[0])
        logs, steps = np.zeros(self.start.size), 0.3 * (1 - signoff.averaging)
        for _ in range(STYLE_STEPS):
            figures = signoff.performance(self._scaled(np.exp(logs)), 1)
            room = (figures.modulus_margin[0] > modulus_margins) & (figures.noise[0] < noise)
            steps = np.where(room == (steps > 0), steps, -steps / 2)
            logs += steps
        return np.exp(logs)

    def _require_in_range(self, settings: Settings) -> None:
        loops, low, high = range(settings.size), self.reach.low, self.reach.high
        every = [Parameter(name, i, j) for name in GAINS for i in loops for j in loops]
        for p in (*every, *(Parameter(name, i, i) for name in ("b", "dt") for i in loops)):
            slack = 1e-12 * abs(settings[p])
            if not low[p] - slack <= settings[p] <= high[p] + slack:
                raise InputError(
                    f"settings: they give {self.names[p.row]} a {p.name} of {settings[p]:.4g} in parallel form, "
                    f"outside its {RANGE_KEYS[p.name]} of {low[p]:.4g} to {high[p]:.4g}"
                )
