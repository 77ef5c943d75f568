"""The description of a vendor's PID block."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from gateway.site.presets import BUMPS, CASCADE_CODES, PRESETS
from gateway.site.tags import Mode
from gateway.tables import SECONDS, Flag, Table
from gateway.tuning.forms import Form, Structure

BlockTime = Literal["ms", "s", "min", "h"]
Bump = Literal["none", "proportional", "integral"]
Action = Literal["signed", "inverted", "reverse", "direct"]
"""With a positive gain, the output falls as the PV rises (reverse) or rises with it (direct).

signed and inverted are the same two for blocks that also take negative gains.
"""


def _one_mode(value: Any) -> Any:
    if not isinstance(value, Mode) or (isinstance(value, str) and not value.strip()):
        raise ValueError(f"should be a whole number, true, false or the mode's text, not {value!r}")
    return value


class BlockForm(Table):
    """The defaults are parallel form in engineering units and the site's time unit."""

    preset: str | None = None
    """A vendor's block by name; the keys below override it."""
    structure: Structure = "parallel"
    proportional: Literal["gain", "band"] = "gain"
    reset: Literal["time", "repeats"] = "time"
    time_unit: BlockTime | None = None
    derivative_unit: BlockTime | None = None
    period_unit: BlockTime | None = None
    scaling: Literal["engineering", "span", "percent_per_unit"] = "engineering"
    auto: Annotated[Mode, BeforeValidator(_one_mode)] = 1
    manual: Annotated[Mode, BeforeValidator(_one_mode)] = 0
    cascade: Annotated[Mode, BeforeValidator(_one_mode)] | None = None
    """The mode in which the block takes its setpoint from another loop."""
    initialising: Annotated[Mode, BeforeValidator(_one_mode)] | None = None
    """What the mode reads while the loop that this block feeds is out of cascade."""
    bump: Bump | None = None
    """What jumps when the settings change: nothing, the proportional term, or the stored integral too."""
    bumpless_manual: Flag | None = None
    """Whether the output stays still while settings change in manual, and on the return to auto."""

    @model_validator(mode="before")
    @classmethod
    def _expand_preset(cls, data: Any) -> Any:
        data = {"preset": data} if isinstance(data, str) else data
        if not isinstance(data, dict) or not isinstance(name := data.get("preset"), str):
            return data
        if name not in PRESETS:
            raise ValueError(f"preset {name!r} is not one of: {', '.join(PRESETS)}")
        parts = PRESETS[name] | data
        if missing := [key for key in ("structure", "auto", "manual") if key not in parts]:
            keys = ", ".join(f"{key} = ..." for key in missing)
            raise ValueError(f'this varies between installations, so write form = {{ preset = "{name}", {keys} }}')
        return parts

    @model_validator(mode="after")
    def _modes_differ(self) -> Self:
        if self.auto == self.manual:
            raise ValueError("auto and manual need different mode codes")
        if isinstance(self.auto, str) != isinstance(self.manual, str):
            raise ValueError("auto and manual must both be text, or neither")
        taken = {self.auto: "auto", self.manual: "manual"}
        for key, mode in self._further_modes.items():
            if isinstance(mode, str) != isinstance(self.auto, str):
                raise ValueError(f"{key} must be text if auto and manual are, and else not")
            if taken.setdefault(mode, key) != key:
                raise ValueError(f"{taken[mode]} and {key} need different mode codes")
        return self

    @property
    def bumps(self) -> Bump | None:
        """None where neither the site file nor its preset says, so that the block must show it."""
        return self.bump or BUMPS.get(self.preset or "")

    @property
    def transfers_smoothly(self) -> bool:
        if self.bumpless_manual is None:
            return self.preset not in BUMPS or self.bump == "none"
        return self.bumpless_manual

    @property
    def named_modes(self) -> tuple[Mode, ...]:
        """Modes that are text or Booleans, in the order of their codes. Empty where they are numbers."""
        if isinstance(self.auto, str):
            return self.manual, self.auto, *self._further_modes.values()
        modes = self.auto, self.manual, *self._further_modes.values()
        return (False, True) if all(isinstance(mode, bool) for mode in modes) else ()

    @property
    def _further_modes(self) -> dict[str, Mode]:
        modes = {"cascade": self.cascade, "initialising": self.initialising}
        return {key: mode for key, mode in modes.items() if mode is not None}

    @property
    def cascade_code(self) -> int | None:
        return self._further_code("cascade")

    @property
    def initialising_code(self) -> int | None:
        return self._further_code("initialising")

    def _further_code(self, key: str) -> int | None:
        if key in self._further_modes:
            return self._number(self._further_modes[key])
        preset = PRESETS.get(self.preset or "", {})
        usual = (self.auto, self.manual) == (preset.get("auto"), preset.get("manual"))
        return CASCADE_CODES.get(self.preset or "", {}).get(key) if usual else None

    def code(self, *, auto: bool) -> int:
        """The number that stands for a mode in plans and ledgers."""
        return self._number(self.auto if auto else self.manual)

    def _number(self, mode: Mode) -> int:
        return self.named_modes.index(mode) if isinstance(mode, str) else int(mode)

    def length(self, unit: BlockTime | None, site_unit: str) -> float:
        """One of the block's time units, in the site's time unit."""
        return SECONDS[unit or self.time_unit or site_unit] / SECONDS[site_unit]

    def form(self, action: Action, pv_span: float, op_span: float, site_unit: str) -> Form:
        scale = {"engineering": 1.0, "span": op_span / pv_span, "percent_per_unit": op_span / 100}
        return Form(
            structure=self.structure,
            band=self.proportional == "band",
            repeats=self.reset == "repeats",
            reset_unit=self.length(None, site_unit),
            derivative_unit=self.length(self.derivative_unit, site_unit),
            scale=scale[self.scaling] * (-1 if action in ("direct", "inverted") else 1),
            signed=action in ("signed", "inverted"),
        )
