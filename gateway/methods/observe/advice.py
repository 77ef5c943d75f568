"""Settings to enter by hand, as they are stored and served. All of it is predicted by a model: none has run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from gateway.methods.trials import SettingsTable
from gateway.tuning.health.assessment import Health
from gateway.tuning.prediction import Prediction


@dataclass(frozen=True)
class Entry:
    """One number to enter, in the block's own form and units."""

    loop: int
    source: int
    """The loop whose error it acts on."""
    role: str
    old: float
    new: float


@dataclass(frozen=True)
class Advice:
    """For a whole unit, since its loops interact. Loops are in file order."""

    status: Literal["learning", "suggested", "no_better", "withheld"]
    words: str
    """What the settings bring; or else what is missing, or stands in the way."""
    moves: tuple[int, ...]
    """How many setpoint changes of each loop it rests on."""
    basis: Literal["predicted"] = "predicted"
    running: SettingsTable | None = None
    """The settings that it is compared with."""
    settings: SettingsTable | None = None
    entries: tuple[Entry, ...] = ()
    """Each changed tag once."""
    steps: tuple[Entry, ...] = ()
    """The certified way there, in order. A large change passes through values in between."""
    prediction: Prediction | None = None
    model: list[list[dict[str, Any] | None]] | None = None
    model_errors: tuple[float, ...] = ()
    """The relative uncertainty (one deviation) of each PV's response near crossover."""

    def minding_valves(self, health: Mapping[str, Health | None]) -> "Advice":
        """No valve that seems to stick is driven harder. `health` has every loop, by name."""
        if not (self.settings and self.running):
            return self
        old, new = self.running.settings(), self.settings.settings()
        harder = map(any, (abs(new.kp) > abs(old.kp)) | (abs(new.ki) > abs(old.ki)))
        loops = zip(health.items(), harder, strict=True)
        if sticky := [name for (name, found), more in loops if more and found and found.verdict == "sticky"]:
            words = (
                f"The valve of {', '.join(sticky)} seems to stick, so no tighter settings are given. Have it checked."
            )
            return replace(self, status="withheld", words=words, settings=None, entries=(), steps=(), prediction=None)
        return self


FEWEST_MOVES = 3
"""Of each loop. With fewer, one upset could pass for the plant's response."""


def lacking_moves(names: Sequence[str], moves: tuple[int, ...]) -> Advice | None:
    """None once there are enough for a model."""
    short = [f"{FEWEST_MOVES - n} more of {name}" for name, n in zip(names, moves, strict=True) if n < FEWEST_MOVES]
    words = f"Waiting for setpoint changes, made with the whole unit in auto: at least {', '.join(short)}."
    return Advice("learning", words, moves) if short else None
