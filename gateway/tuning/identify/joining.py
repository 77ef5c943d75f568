"""Separate traces of one unit, as the data of one fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.observations import Observations
from gateway.tuning.trace import Trace


def joined(traces: Sequence[Trace], op_limits: Floats, scales: Floats, scan: float, hold: float) -> Observations:
    """The traces go in a row. Before each, its first sample is held for a hold, which is not fitted."""
    step = traces[0].step
    lead = round(hold / step)
    whole = Trace(step, np.concatenate([np.pad(each.data, ((lead, 0), (0, 0), (0, 0)), "edge") for each in traces]))
    real = np.concatenate([np.arange(-lead, len(each)) >= 0 for each in traces])
    firsts = tuple((np.flatnonzero(real[1:] & ~real[:-1]) + 1).tolist())
    data = Observations.of(whole, op_limits, scales, scan, hold)
    readings = []
    for each in data.readings:
        kept = real[each.starts] & real[each.starts + each.width - 1]
        readings.append(replace(each, starts=each.starts[kept], values=each.values[kept]))
    return replace(data, readings=tuple(readings), seams=firsts[1:], unknown_pasts=firsts)
