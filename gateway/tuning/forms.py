"""How a vendor's block writes its settings, and the conversion to and from parallel form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

Structure = Literal["parallel", "ideal", "series"]


class Gains(NamedTuple):
    """Parallel form, engineering units, the site's time unit, error = setpoint − measurement."""

    kp: float
    ki: float
    kd: float


class FormError(ValueError):
    """The settings cannot be written in this form."""


@dataclass(frozen=True)
class Form:
    """A block described by its parts. Its three tags are called gain, reset and derivative.

    parallel: the tags are the three gains.
    ideal:    gain · (1 + 1/(Ti·s) + Td·s).
    series:   gain · (1 + 1/(Ti·s)) · (1 + Td·s).
    """

    structure: Structure = "parallel"
    band: bool = False
    """The gain tag holds a proportional band: 100 / gain."""
    repeats: bool = False
    """The reset tag of an ideal or series block holds 1/Ti."""
    reset_unit: float = 1.0
    """The length of the block's reset time unit, in the site's time unit."""
    derivative_unit: float = 1.0
    scale: float = 1.0
    """Engineering gain for a block gain of 1: the span ratio, negative where the block acts directly."""
    signed: bool = True
    """The block takes negative gains."""

    def to_gains(self, native: Mapping[str, float]) -> Gains:
        """Missing tags, and a reset time of zero, switch their term off."""
        gain, reset, rate = native["gain"], native.get("reset", 0.0), native.get("derivative", 0.0)
        if self.band:
            if gain == 0:
                raise FormError("a proportional band of 0 means an infinite gain")
            gain = 100 / gain
        gain, rate = gain * self.scale, rate * self.derivative_unit
        if self.structure == "parallel":
            return Gains(gain, self.scale * reset / self.reset_unit, self.scale * rate)
        repeats = (reset if self.repeats or reset == 0 else 1 / reset) / self.reset_unit
        interaction = 1 + rate * repeats if self.structure == "series" else 1
        return Gains(gain * interaction, gain * repeats, gain * rate)

    def to_native(self, gains: Gains) -> dict[str, float]:
        kp, ki, kd = (value / self.scale for value in gains)
        if not self.signed and min(kp, ki, kd) < 0:
            raise FormError("the gains have the wrong sign for the block's action")
        if self.structure == "parallel":
            gain, reset, rate = kp, ki * self.reset_unit, kd
        else:
            gain = _block_gain(kp, ki, kd, series=self.structure == "series")
            repeats, rate = (ki / gain * self.reset_unit, kd / gain) if gain else (0.0, 0.0)
            reset = repeats if self.repeats or repeats == 0 else 1 / repeats
        if self.band:
            if gain == 0:
                raise FormError("a gain of 0 has no proportional band")
            gain = 100 / gain
        return {"gain": gain + 0.0, "reset": reset + 0.0, "derivative": rate / self.derivative_unit + 0.0}


def _block_gain(kp: float, ki: float, kd: float, *, series: bool) -> float:
    if kp == 0 and (ki or kd):
        raise FormError("this form has no integral or derivative action without a proportional gain")
    if kp * ki < 0 or kp * kd < 0:
        raise FormError("this form needs all three gains to have one sign")
    if not series or kp == 0:
        return kp
    discriminant = 1 - 4 * ki * kd / kp**2
    if discriminant < -1e-12:
        raise FormError("a series block needs Ti ≥ 4·Td in ideal form")
    return kp * (1 + math.sqrt(max(discriminant, 0.0))) / 2
