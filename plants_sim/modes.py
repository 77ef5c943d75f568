"""A loop's target mode, and the actual mode that follows it."""

import time
from collections import deque

from plants_sim.controller import Controller
from plants_sim.errors import RefusedError
from plants_sim.vendor import VendorForm


class ModeSwitch:
    def __init__(self, controller: Controller, row: int, form: VendorForm) -> None:
        self._controller, self._row, self._form = controller, row, form
        self._coming: deque[tuple[float, float]] = deque()
        """The targets that the actual mode has yet to follow, each after its monotonic time."""

    def actual(self) -> float:
        self.follow()
        return float(self._form.auto if self._controller.auto[self._row] else self._form.manual)

    def target(self) -> float:
        return self._coming[-1][1] if self._coming else self.actual()

    def switch(self, code: float) -> None:
        """Sets both at once, and forgets earlier targets."""
        self._require_known(code)
        self._coming.clear()
        self._controller.set_auto(self._row, code == self._form.auto)

    def aim(self, code: float, lag: float) -> None:
        """Sets the target. The actual mode follows `lag` seconds later."""
        self._require_known(code)
        self._coming.append((time.monotonic() + lag, code))

    def follow(self) -> None:
        while self._coming and self._coming[0][0] <= time.monotonic():
            self._controller.set_auto(self._row, self._coming.popleft()[1] == self._form.auto)

    def _require_known(self, code: float) -> None:
        if code not in (self._form.auto, self._form.manual):
            raise RefusedError(f"the mode must be {self._form.auto} (auto) or {self._form.manual} (manual)")
