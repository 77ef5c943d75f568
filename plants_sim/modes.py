"""A loop's target mode, and the actual mode that follows it."""

import time
from collections import deque
from collections.abc import Callable

from plants_sim.controller import Controller
from plants_sim.errors import RefusedError
from plants_sim.vendor import VendorForm


class ModeSwitch:
    def __init__(self, controller: Controller, row: int, form: VendorForm) -> None:
        self._controller, self._row, self._form = controller, row, form
        self._coming: deque[tuple[float, float]] = deque()
        """The targets that the actual mode has yet to follow, each after its monotonic time."""
        closed = form.auto if form.cascade is None else form.cascade
        self._mode = float(closed if controller.auto[row] else form.manual)
        self.initialising = False
        """Whatever its mode, the block does not control, since the one that it feeds does not listen."""
        self.on_change: Callable[[], None] = lambda: None

    @property
    def in_cascade(self) -> bool:
        return self._mode == self._form.cascade and not self.initialising

    def initialise(self, initialising: bool) -> None:
        if initialising != self.initialising:
            self.initialising = initialising
            self._enter(self._mode)

    def actual(self) -> float:
        self.follow()
        return (
            float(self._form.initialising) if self.initialising and self._form.initialising is not None else self._mode
        )

    def target(self) -> float:
        self.follow()
        return self._coming[-1][1] if self._coming else self._mode

    def switch(self, code: float) -> None:
        """Sets both at once, and forgets earlier targets."""
        self._require_known(code)
        self._coming.clear()
        self._enter(code)

    def aim(self, code: float, lag: float) -> None:
        """Sets the target. The actual mode follows `lag` seconds later."""
        self._require_known(code)
        self._coming.append((time.monotonic() + lag, code))

    def follow(self) -> None:
        while self._coming and self._coming[0][0] <= time.monotonic():
            self._enter(self._coming.popleft()[1])

    def _enter(self, code: float) -> None:
        self._mode = code
        self._controller.set_auto(self._row, code != self._form.manual and not self.initialising)
        self.on_change()

    def _require_known(self, code: float) -> None:
        known = {self._form.auto: "auto", self._form.manual: "manual", self._form.cascade: "cascade"}
        if code not in known:
            modes = " or ".join(f"{each} ({name})" for each, name in known.items() if each is not None)
            raise RefusedError(f"the mode must be {modes}")
