"""Whether each loop is paired with a sensible output: the relative gain array and the Niederlinski index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Model

WEAK, STRONG = 0.3, 10.0
"""Relative gains outside these call for a look at the pairing."""


@dataclass(frozen=True)
class Pairing:
    rga: Floats
    niederlinski: float | None
    """None where a loop has no direct gain."""

    def warnings(self, names: Sequence[str]) -> list[str]:
        found = []
        for name, gain in zip(names, np.diag(self.rga), strict=True):
            if gain < -0.01:
                found.append(f"{name} has a relative gain of {gain:.2f}: its action reverses if other loops open")
            elif gain < WEAK:
                found.append(f"{name} has a relative gain of {abs(gain):.2f}: it works mainly through other loops")
            elif gain > STRONG:
                found.append(f"{name} has a relative gain of {gain:.0f}: it and other loops work against each other")
        if self.niederlinski is not None and self.niederlinski < 0:
            found.append(
                f"the Niederlinski index is {self.niederlinski:.2g}, so not every loop can be stable on its own"
            )
        return [f"Check the pairing: {each}." for each in found]


def pairing_of(model: Model, horizon: float) -> Pairing | None:
    """At steady state, which for integrators means far beyond `horizon`. None if the gain matrix is singular."""
    gains = model.response(np.array([1e-6 / horizon], dtype=complex))[0].real
    try:
        rga = gains * np.linalg.inv(gains).T
    except np.linalg.LinAlgError:
        return None
    direct = np.diag(gains)
    return Pairing(rga + 0.0, float(np.linalg.det(gains / direct[:, None])) if direct.all() else None)
