"""A matrix of sampled PID blocks, in parallel form and engineering units.

Every dt[i], with r and y as deviations from the operating point and e = r − y:

    u[i] = Σj kp[i,j]·(b[j]·r[j] − y[j]) + ki[i,j]·dt[i]·Σ e[j] − kd[i,j]·d[j]

d is the backward difference of y through a lag of tf[i]. The law is computed as a change to the unclipped
output, so new settings act on later movements only and never bump the output. positional.py adds the bumps.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numba import njit

from plants_sim.plants.base import Floats
from plants_sim.timing import in_scans

# All numbers live in two arrays, since the cost of a compiled call grows with its arguments.
SP, PV, OP, LOAD, APPLIED, AUTO, WEIGHT, PERIOD, WAITED, FILTER, UNCLIPPED, LOW, HIGH = range(13)
KP, KI, KD, LAST_SP, LAST_PV, SLOPE = range(6)


class Controller:
    """The array attributes are live views, with one value for each loop. Loops start in manual."""

    def __init__(
        self,
        scan: float,
        pv: Floats,
        op: Floats,
        limits: Sequence[tuple[float, float]],
        filters: Sequence[float],
    ) -> None:
        self._scan = scan
        loops = self._loops = np.zeros((HIGH + 1, len(pv)))
        self._elements = np.zeros((SLOPE + 1, len(pv), len(pv)))
        loops[[SP, PV]] = self._elements[[LAST_SP, LAST_PV]] = pv
        loops[[OP, UNCLIPPED, APPLIED]] = op
        loops[[WEIGHT, PERIOD]] = 1.0
        loops[[LOW, HIGH]] = np.transpose(limits)
        loops[FILTER] = filters
        self.sp, self.pv, self.op, self.load = loops[SP], loops[PV], loops[OP], loops[LOAD]
        self.auto, self.weight = loops[AUTO], loops[WEIGHT]
        self.applied = loops[APPLIED]
        """What reaches the plant: output plus load, within the limits."""
        self.idle_scans = 1
        """No row is due sooner."""
        self.tracking: list[int] = []
        """The rows whose setpoint follows the PV in manual."""
        self.on_transfer: dict[int, Callable[[], None]] = {}
        """By row: called once it has gone to auto or to manual."""
        self.unclipped = loops[UNCLIPPED]

    def direct_terms(self, row: int) -> float:
        """The proportional and derivative terms of the last execution's signals, on the present settings."""
        kp, _, kd, sp, pv, slope = self._elements[:, row]
        return float(kp @ (self.weight * sp - pv) - kd @ slope)

    def integral_gain(self, row: int) -> float:
        return float(self._elements[KI, row, row])

    def set_gains(self, row: int, col: int, gains: tuple[float, float, float]) -> None:
        self._elements[[KP, KI, KD], row, col] = gains

    def set_period(self, row: int, period: float) -> None:
        """A period that is no whole number of scans is kept on average. The shortest is one scan."""
        self._loops[PERIOD, row] = max(in_scans(period, self._scan), 1.0)
        self.idle_scans = 1

    def set_auto(self, row: int, auto: bool) -> None:
        if auto != self.auto[row]:
            self.auto[row] = auto
            self._loops[UNCLIPPED, row] = self.op[row]
            self._elements[LAST_SP, row] = self.sp
            if row in self.on_transfer:
                self.on_transfer[row]()

    def set_output(self, row: int, output: float) -> None:
        self.op[row] = self._clip(row, output)
        self.set_load(row, self.load[row])

    def set_load(self, row: int, load: float) -> None:
        self.load[row] = load
        self.applied[row] = self._clip(row, self.op[row] + load)

    def execute(self, scans: int, measured: Floats) -> None:
        """Take a measurement `scans` after the last one, and run the rows that are due."""
        self.idle_scans = _execute(self._loops, self._elements, measured, scans, self._scan)
        for row in self.tracking:
            if not self.auto[row]:
                self.sp[row] = self.pv[row]

    def _clip(self, row: int, value: float) -> float:
        return min(max(value, self._loops[LOW, row]), self._loops[HIGH, row])


@njit(cache=True)
def _execute(loops: Floats, elements: Floats, measured: Floats, scans: int, scan: float) -> int:
    for i in range(len(measured)):
        loops[PV, i] = measured[i]
    idle = 1e9
    for i in range(len(measured)):
        loops[WAITED, i] += scans
        overdue = loops[WAITED, i] - loops[PERIOD, i]
        if overdue >= 0:
            # Only a shortened period leaves a row more than a scan overdue, and that is not made up for.
            loops[WAITED, i] = overdue % 1
            _execute_row(loops, elements, i, loops[PERIOD, i] * scan)
        idle = min(idle, loops[PERIOD, i] - loops[WAITED, i])
    return math.ceil(idle)


@njit(cache=True)
def _execute_row(loops: Floats, elements: Floats, i: int, dt: float) -> None:
    output, integral, lag = loops[UNCLIPPED, i], 0.0, loops[FILTER, i]
    for j in range(loops.shape[1]):
        sp, pv = loops[SP, j], loops[PV, j]
        sp_move, pv_move = sp - elements[LAST_SP, i, j], pv - elements[LAST_PV, i, j]
        slope = (pv_move + lag * elements[SLOPE, i, j]) / (dt + lag)
        output += elements[KP, i, j] * (loops[WEIGHT, j] * sp_move - pv_move)
        output -= elements[KD, i, j] * (slope - elements[SLOPE, i, j])
        integral += elements[KI, i, j] * dt * (sp - pv)
        elements[LAST_SP, i, j], elements[LAST_PV, i, j], elements[SLOPE, i, j] = sp, pv, slope
    if loops[AUTO, i]:
        low, high = loops[LOW, i], loops[HIGH, i]
        # Anti-windup: integration may carry the output to a limit, but not past it.
        loops[UNCLIPPED, i] = min(max(output + integral, min(output, low)), max(output, high))
        loops[OP, i] = min(max(loops[UNCLIPPED, i], low), high)
        loops[APPLIED, i] = min(max(loops[OP, i] + loops[LOAD, i], low), high)
