"""The table [unit.method.lqr]."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gateway.tables import Duration, MethodTable, NonNegative, Number, Positive, Range, Table

LARGEST_EXPONENT = 20


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


class Action(Table):
    """The diagonals of Q and R for one action."""

    q: tuple[Positive, ...]
    log_r: tuple[Annotated[Range, BeforeValidator(_as_range)], ...]
    """log₁₀ R: a number, or [low, high] to screen."""

    @model_validator(mode="after")
    def _computable(self) -> Self:
        if any(abs(end) > LARGEST_EXPONENT for ends in self.log_r for end in ends):
            raise ValueError(f"log_r is a power of ten, and must lie within ±{LARGEST_EXPONENT}")
        return self


class RunningGains(Table):
    kp: tuple[tuple[Number, ...], ...]
    ki: tuple[tuple[Number, ...], ...]


class LqrOptions(MethodTable):
    proportional: Action | None = None
    integral: Action | None = None
    derivative: Action | None = None
    """Alone, it is added to the running PI."""
    running: RunningGains | None = None
    """For `tunegate design`, which reads no plant. A session reads the controller instead."""
    structure: Literal["full", "diagonal"] = "full"
    log_step: Annotated[Number, Field(ge=0.05)] = 0.25
    headroom: Annotated[NonNegative, Field(le=1)] = 0.1
    """Screening keeps this much more than the site's margin, since a session adds its model's error to the demand."""
    delay_lags: tuple[Annotated[tuple[Duration, ...], Field(max_length=50)], ...] = ()
    """For each output, the chain of lags that stands in for its delays."""

    @model_validator(mode="after")
    def _in_sequence(self) -> Self:
        if bool(self.proportional) != bool(self.integral) or not (self.proportional or self.derivative):
            raise ValueError("give proportional and integral, or derivative, or all three")
        return self

    def check(self, loops: int) -> None:
        """Raises ValueError."""
        lists: dict[str, tuple[Any, ...]] = {"delay_lags": self.delay_lags} if self.delay_lags else {}
        for name in ("proportional", "integral", "derivative"):
            if action := getattr(self, name):
                lists |= {f"{name}.q": action.q, f"{name}.log_r": action.log_r}
        for name, rows in self.running or ():
            lists |= {f"running.{name}": rows} | {f"running.{name}[{i}]": row for i, row in enumerate(rows, start=1)}
        for key, values in lists.items():
            if len(values) != loops:
                raise ValueError(f"method.lqr.{key}: needs one entry for each of the {loops} loops, not {len(values)}")
