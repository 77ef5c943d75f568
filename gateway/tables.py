"""Building blocks of the schemas of files and documents."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, Strict, ValidationInfo

TimeUnit = Literal["s", "min", "h", "dimensionless"]
SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "dimensionless": 1.0}


class Table(BaseModel):
    """A TOML table: unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=False)


class Document(BaseModel):
    """JSON that is stored and served. It gives back exactly the keys that it was given, known or not."""

    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


class MethodTable(Table):
    """A method's options."""

    def check(self, loops: int) -> None:
        """Raises ValueError if they do not suit a unit of so many loops."""


def _in_seconds(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(ms|s|min|h|d)\s*", text)
    if not match:
        raise ValueError(
            f'{text!r} is not a duration; write a bare number, or text such as "1.5 min" in ms, s, min, h or d'
        )
    return float(match[1]) * SECONDS[match[2]]


def _plant_time(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    return _in_seconds(value) / SECONDS.get(str((info.context or {}).get("time_unit")), 1.0)


def _wall_time(value: Any) -> Any:
    return _in_seconds(value) if isinstance(value, str) else value


def _two_ends(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"must be [low, high], not {value!r}")
    return value


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"must be [low, high] with low below high, not [{pair[0]:g}, {pair[1]:g}]")
    return pair


def _not_falling(pair: tuple[float, float]) -> tuple[float, float]:
    return pair if pair[0] == pair[1] else _rising(pair)


def _plain_name(name: str) -> str:
    if not name.strip() or name != name.strip() or not name.isprintable():
        raise ValueError("a name needs printable characters, and no space at either end")
    return name


Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Flag = Annotated[bool, Strict()]
Whole = Annotated[int, Strict()]
Name = Annotated[str, Field(max_length=80), AfterValidator(_plain_name)]
Limits = Annotated[tuple[Number, Number], BeforeValidator(_two_ends), AfterValidator(_rising)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_two_ends), AfterValidator(_not_falling)]
"""Equal ends fix the value."""
Instant = Annotated[NonNegative, BeforeValidator(_plant_time)]
Duration = Annotated[Positive, BeforeValidator(_plant_time)]
"""In the site's time unit."""
DurationRange = Annotated[tuple[Duration, Duration], AfterValidator(_not_falling)]
Seconds = Annotated[Positive, BeforeValidator(_wall_time)]
"""Wall-clock time, whatever the site's time unit."""
SecondsOrZero = Annotated[NonNegative, BeforeValidator(_wall_time)]
