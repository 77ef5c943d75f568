"""How far sampling can move an element's response from that of the continuous model behind a hold."""

import math

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Element

# Values of ω·dt at which the limit is tabulated.
ANGLES = np.linspace(0, math.pi, 9)
ALIASES = 64
# The largest error of sampling a unit step, wherever it falls between two samples.
STEP_ERROR = 0.6


def alias_limits(element: Element, dt: float) -> Floats:
    """A limit on |Σ G(jν) / (ν·dt)| over the aliases ν of ω, for each of ANGLES and any shorter dt too.

    Times |1 − 1/z|, this limits the gap between the sampled response and G times the hold.
    """
    direct = element.num[0] / element.den[0] if len(element.num) == len(element.den) else 0.0
    turns = 2 * math.pi * np.arange(1, ALIASES + 1)
    aliases = np.hstack([turns - ANGLES[:, None], turns + ANGLES[:, None]])
    resonances = np.abs(np.roots(element.den).imag)
    frequencies = np.union1d(aliases / dt, resonances[resonances > 0])
    sizes = np.abs(Element(element.num, element.den).response(1j * frequencies) - direct)
    from_here_up = np.maximum.accumulate(sizes[::-1])[::-1]
    limits = (np.interp(aliases / dt, frequencies, from_here_up) / aliases).sum(axis=1)
    # What is too fast for the aliases counted acts like feedthrough.
    beyond = np.interp(turns[-1] / dt, frequencies, from_here_up)
    return np.maximum.accumulate(limits) + STEP_ERROR * (abs(direct) + beyond)
