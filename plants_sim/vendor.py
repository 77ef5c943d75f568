"""How a simulated block shows its settings. Written apart from the tuner's conversions, to check them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from plants_sim.errors import RefusedError, SetupError
from plants_sim.timing import SECONDS


@dataclass(frozen=True)
class VendorForm:
    """The fields mean what they do in a site file. A time unit of None is the block's, or else the site's."""

    site_unit: str
    structure: str = "parallel"
    proportional: str = "gain"
    reset: str = "time"
    time_unit: str | None = None
    derivative_unit: str | None = None
    period_unit: str | None = None
    scaling: str = "engineering"
    auto: int = 1
    manual: int = 0
    cascade: int | None = None
    """Only a block that is fed has this mode."""
    initialising: int | None = None
    action: str = "signed"
    pv_span: float = 100.0
    op_span: float = 100.0

    def site_time(self, unit: str | None) -> float:
        """One of the block's time units, in the site's."""
        return SECONDS[unit or self.time_unit or self.site_unit] / SECONDS[self.site_unit]

    def gains(self, shown: Mapping[str, float]) -> tuple[float, float, float]:
        """kp, ki and kd in engineering units, from what the gain, reset and derivative points hold."""
        self._check(shown)
        gain, reset = self._band_or_gain(shown["gain"]), shown["reset"]
        rate = shown["derivative"] * self.site_time(self.derivative_unit)
        if self.structure == "parallel":
            p, i, d = gain, reset / self.site_time(None), rate
        else:
            repeats = self._time_or_repeats(reset) / self.site_time(None)
            p, i, d = gain, gain * repeats, gain * rate
            if self.structure == "series":
                p += d * repeats
        gains = p * self._scale, i * self._scale, d * self._scale
        if not all(map(math.isfinite, gains)):
            raise RefusedError("the gains would be infinite")
        return gains

    def shown(self, kp: float, ki: float, kd: float) -> dict[str, float]:
        """The inverse of `gains`."""
        p, i, d = kp / self._scale, ki / self._scale, kd / self._scale
        i, d = i * self.site_time(None), d / self.site_time(self.derivative_unit)
        if self.structure == "series":
            if 4 * ki * kd > kp**2:
                raise SetupError("a series block needs kp² ≥ 4·ki·kd")
            p = (p + math.copysign(math.sqrt(kp**2 - 4 * ki * kd) / self._scale, p)) / 2
        if self.structure != "parallel" and (i or d):
            if p == 0:
                raise SetupError(f"a block in {self.structure} form has no ki or kd without kp")
            i, d = self._time_or_repeats(i / p), d / p
        shown = {"gain": self._band_or_gain(p) + 0.0, "reset": i + 0.0, "derivative": d + 0.0}
        self._check(shown)
        return shown

    @property
    def _scale(self) -> float:
        """Output units for each unit of setpoint − measurement, at a block gain of 1."""
        error = 100 / self.pv_span if self.scaling == "span" else 1.0
        output = 1.0 if self.scaling == "engineering" else self.op_span / 100
        return error * output * (-1 if self.action in ("direct", "inverted") else 1)

    def _band_or_gain(self, value: float) -> float:
        if self.proportional == "gain":
            return value
        if value == 0:
            raise RefusedError("a block with a proportional band cannot have a band or gain of 0")
        return 100 / value

    def _time_or_repeats(self, value: float) -> float:
        """A reset time of 0 switches the integral off."""
        return 1 / value if value and self.reset == "time" else value

    def _check(self, shown: Mapping[str, float]) -> None:
        for role, value in shown.items():
            signed = self.action in ("signed", "inverted") and (role == "gain" or self.structure == "parallel")
            if value < 0 and not signed:
                raise RefusedError(f"a {self.action}-acting block in {self.structure} form has no negative {role}")
