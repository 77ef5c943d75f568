"""Where a record does not show the running plant: shutdowns, dropouts and a frozen PV."""

from typing import Literal, NamedTuple

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.recorded.runs import runs, within_runs

LONG = 20
"""Samples. A noisy signal does not stand still for so long."""
SPIKE = 3
ABRUPT = 8.0
"""Times the PV's larger changes from one sample to the next."""

Cause = Literal["shutdown", "dropout", "frozen PV", "no data"]


class Outage(NamedTuple):
    start: int
    end: int
    cause: Cause


def find_outages(op: Floats, pv: Floats) -> list[Outage]:
    """Of one loop's evenly sampled signals, in order."""
    shutdowns = _shutdowns(op, pv)
    others = [each for each in _false_readings(pv) if not any(s.start <= each.start < s.end for s in shutdowns)]
    return sorted(shutdowns + others)


def _shutdowns(op: Floats, pv: Floats) -> list[Outage]:
    """A closed valve; but a step test may well go to zero, so there the PV must vanish too."""
    closed = within_runs(np.abs(op) <= 0.005 * np.abs(op).max(), LONG)
    if closed.all() or not closed.any() or op.min() < -0.1 * op.max():
        return []
    regulates = np.mean(np.diff(op[~closed], prepend=np.nan) != 0) > 0.2
    running, found = np.median(np.abs(pv[~closed])), []
    for start, end in runs(closed):
        vanishes = np.median(np.abs(pv[start:end])) < 0.05 * running
        if (regulates and (start or not vanishes or end > len(op) / 2)) or (vanishes and not closed[0]):
            # Running down and starting up are no more usual than standing still.
            margin = (end - start) // 10
            found.append(Outage(max(start - margin, 0), min(end + margin, len(op)), "shutdown"))
    return found


def _false_readings(pv: Floats) -> list[Outage]:
    changes = np.diff(pv)
    still = within_runs(changes == 0, LONG)
    lively = changes[~still]
    if not np.any(lively):
        return []
    noisy = np.mean(lively[1:] * lively[:-1] < 0) > 0.3 if len(lively) > LONG else False
    jumps = np.flatnonzero(np.abs(changes) > ABRUPT * np.percentile(np.abs(lively[lively != 0]), 90)) + 1
    found: list[Outage] = []
    for start, end in zip([0, *jumps.tolist()], [*jumps.tolist(), len(pv)], strict=True):
        inner = start > 0 and end < len(pv)
        returns = not inner or changes[start - 1] * changes[end - 1] < 0
        stuck = np.ptp(pv[start:end]) == 0 and (noisy or (inner and pv[start] == 0))
        if returns and (stuck or (inner and end - start <= SPIKE)) and not (found and found[-1].end == start):
            found.append(Outage(start, end, "dropout"))
    frozen = [Outage(start + 1, end + 1, "frozen PV") for start, end in runs(still)] if noisy else []
    ends = {each.end for each in found}
    return found + [each for each in frozen if each.end not in ends]
