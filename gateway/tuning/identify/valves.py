"""What lies between an output and the plant: backlash, and a curved characteristic.

A valve that travels u acts as u / (1 + bend·u), the hyperbolic curve that valves are often specified by.
Left out, either would spoil the linear model: backlash passes for a lower gain and a longer delay.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numba import njit

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.observations import Observations

BACKLASH, BEND = 0, 1
STEEPEST = 0.9
"""How near the curve's pole may come to the end of the output range, as a share of the way."""


@dataclass(frozen=True)
class Valves:
    table: Floats
    """Shape (2, loops): the backlash in output units, and the bend. Entries that are exactly zero are not fitted."""

    @classmethod
    def ideal(cls, loops: int) -> Self:
        return cls(np.zeros((2, loops)))

    @property
    def values(self) -> Floats:
        return self.table[self.table != 0]

    def with_values(self, values: Floats) -> Self:
        table = self.table.copy()
        table[table != 0] = values
        return replace(self, table=table)

    def with_entry(self, kind: int, loop: int, value: float) -> Self:
        table = self.table.copy()
        table[kind, loop] = value
        return replace(self, table=table)

    def ranges(self, data: Observations) -> Floats:
        """The lowest, the highest and a typical size of each value."""
        swings, (down, up) = data.swings, data.room
        table = np.array(
            [(1e-6 * swings, -STEEPEST / up), (4 * swings, -STEEPEST / down), (swings, np.minimum(1 / swings, 1 / up))]
        )
        return table[:, self.table != 0]

    def inputs(self, data: Observations) -> Floats:
        """What acts on the plant: shape (loops, samples)."""
        travel = np.clip(_followed(data.outputs, self.table[BACKLASH]) + data.loads, *data.room[:, :, None])
        return travel / (1 + self.table[BEND][:, None] * travel)


@njit(cache=True)
def _followed(outputs: Floats, backlash: Floats) -> Floats:
    positions = np.empty_like(outputs)
    for loop in range(len(outputs)):
        position, play = 0.0, backlash[loop] / 2
        for k in range(outputs.shape[1]):
            position = min(max(position, outputs[loop, k] - play), outputs[loop, k] + play)
            positions[loop, k] = position
    return positions
