"""Linear models as users write them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ValidatorFunctionWrapHandler, WrapValidator, model_validator

from gateway.tables import Duration, Flag, Instant, Name, Number, Positive, Table
from gateway.tuning.model import Element, Model


class TransferElement(Table):
    """gain · Π(lead·s+1) / Π(lag·s+1) · exp(−delay·s), times 1/s if integrating."""

    pv: Name
    op: Name
    gain: Number
    lags: tuple[Instant, ...] = ()
    leads: tuple[Number, ...] = ()
    delay: Instant = 0.0
    integrating: Flag = False

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if sum(map(bool, self.leads)) > self._order():
            raise ValueError("has more leads than lags, so its response would be infinite")
        return self

    def _order(self) -> int:
        return sum(map(bool, self.lags)) + self.integrating

    def element(self) -> Element | None:
        return Element.from_lags(self.gain, self.lags, self.leads, self.delay, self.integrating) if self.gain else None


class Resonance(Table):
    """1 / (time²·s² + 2·damping·time·s + 1)."""

    time: Duration
    damping: Positive


def _of_either_sign(time: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(time, str) and time.lstrip().startswith("-"):
        return -validate(time.lstrip()[1:])
    return -validate(-time) if isinstance(time, int | float) and time < 0 else validate(time)


class SimulatedElement(TransferElement):
    """A simulated plant may also be unstable, by a negative lag, or underdamped."""

    lags: tuple[Annotated[Instant, WrapValidator(_of_either_sign)], ...] = ()
    resonance: Resonance | None = None

    def _order(self) -> int:
        return super()._order() + (2 if self.resonance else 0)

    def element(self) -> Element | None:
        element = super().element()
        if element is None or self.resonance is None:
            return element
        time, damping = self.resonance.time, self.resonance.damping
        return replace(element, den=tuple(np.convolve(element.den, [time**2, 2 * damping * time, 1.0]).tolist()))


def check_elements(elements: Sequence[TransferElement], loops: Sequence[str]) -> None:
    """Raises ValueError."""
    seen = set()
    for number, each in enumerate(elements, start=1):
        for key, name in (("pv", each.pv), ("op", each.op)):
            if name not in loops:
                raise ValueError(f"element[{number}].{key}: {name!r} is not one of the loops: {', '.join(loops)}")
        if (each.pv, each.op) in seen:
            raise ValueError(f"element[{number}]: the element from {each.op} to {each.pv} is given twice")
        seen.add((each.pv, each.op))


def model_of(elements: Sequence[TransferElement], loops: Sequence[str]) -> Model:
    given = {(each.pv, each.op): each.element() for each in elements}
    return Model.of([[given.get((pv, op)) for op in loops] for pv in loops])


class SuppliedModel(Table):
    """A model that the user vouches for: transfer elements, or dx/dt = a·x + b·u, y = c·x in deviations."""

    element: tuple[TransferElement, ...] = ()
    a: tuple[tuple[Number, ...], ...] = ()
    b: tuple[tuple[Number, ...], ...] = ()
    c: tuple[tuple[Number, ...], ...] = ()
    """The identity by default."""

    def check(self, loops: Sequence[str]) -> None:
        """Raises ValueError."""
        if bool(self.element) == bool(self.a):
            raise ValueError("give either element tables, or the matrices a and b")
        check_elements(self.element, loops)
        states, size = len(self.a), len(loops)
        if self.a and not self.c and states != size:
            raise ValueError("c is needed, since there is not one state for each loop")
        shapes = {"a": (states, states), "b": (states, size), "c": (size if self.c else 0, states)}
        for key, (rows, columns) in shapes.items():
            if [len(row) for row in getattr(self, key)] != [columns] * rows:
                raise ValueError(f"{key} must have {rows} rows of {columns} numbers")

    def model(self, loops: Sequence[str]) -> Model:
        if self.element:
            return model_of(self.element, loops)
        return Model.from_state_space(np.array(self.a), np.array(self.b), np.array(self.c or np.eye(len(loops))))
