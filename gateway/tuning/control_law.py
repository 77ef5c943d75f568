"""Tests whether a controller does what its settings are said to mean, from its SP, PV and OP alone."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace, white_noise_level

TOLERANCE = 1.35
"""A term may act this many times stronger or weaker than stated: filters and timing blur the estimate."""
SIGNAL_TO_NOISE = 5.0
"""In variance. The gateway does not see the very noise that the controller saw, so noise proves nothing."""
FEWEST_BLOCKS = 12


@dataclass(frozen=True)
class Strength:
    """How strongly a term acts, relative to its stated gain, with a generous error bar."""

    ratio: float
    spread: float
    blur: float = 1.0
    """A factor by which the ratio may be off because of what happens between samples."""

    @property
    def contradicts(self) -> bool:
        return self._beyond(TOLERANCE * self.blur)

    @property
    def confirms(self) -> bool:
        return self.spread < 0.5 and not self._beyond(TOLERANCE)

    @property
    def rules_out_a_mixup(self) -> bool:
        """Weaker than `confirms`: the sign is right, and the size is within about a factor of two."""
        return self.spread < min(self.ratio, 1.0) and not self.contradicts

    def _beyond(self, factor: float) -> bool:
        return self.ratio + self.spread < 1 / factor or self.ratio - self.spread > factor


def acts_as_stated(trace: Trace, settings: Settings, loop: int, op_limits: Floats, hold: float) -> bool:
    """Whether the trace rules out a mix-up in each of the loop's proportional and integral terms."""
    strengths = term_strengths(trace, settings, loop, op_limits, hold)
    terms = zip((settings.kp, settings.ki), strengths, strict=True)
    return all(each and each.rules_out_a_mixup for gains, each in terms if gains[loop].any())


def term_strengths(
    trace: Trace, settings: Settings, loop: int, op_limits: Floats, hold: float
) -> list[Strength | None]:
    """For the proportional and the integral term; None where the trace does not excite it.

    The loop must be in auto on these settings throughout. Signals are averaged over a fortieth of `hold`, and the
    output's moves are regressed on the moves that each term should make.
    """
    width = max(round(hold / trace.step / 40), int(np.ceil(2 * settings.dt.max() / trace.step)))
    blocks = len(trace) // width
    if blocks < FEWEST_BLOCKS:
        return [None, None]

    def by_block(values: Floats) -> Floats:
        return values[: blocks * width].reshape(blocks, width)

    kp, ki, kd = settings.kp[loop], settings.ki[loop], settings.kd[loop]
    output, slope = trace.op[:, loop], np.diff(trace.pv, axis=0, prepend=trace.pv[:1]) / trace.step
    terms = [(settings.b * trace.sp - trace.pv) @ kp, np.cumsum(trace.error @ ki) * trace.step]
    # These take up a derivative term, and any lag between reading the PV and the output.
    nuisances = [slope @ kd, np.diff(terms[0], prepend=terms[0][0])]
    near = 1e-3 * np.ptp(op_limits)
    free = by_block(np.minimum(output - op_limits[0], op_limits[1] - output)).min(axis=1) > near
    moves = np.array([np.diff(by_block(each).mean(axis=1)) for each in (output, *terms, *nuisances)])
    moves = moves[:, free[1:] & free[:-1]]
    if moves.shape[1] < FEWEST_BLOCKS:
        return [None, None]
    sizes = np.linalg.norm(moves[1:], axis=1) + 1e-300
    regressors = (moves[1:] / sizes[:, None]).T
    inverse = np.linalg.pinv(regressors, rcond=1e-9)
    ratios = inverse @ moves[0] / sizes
    residual = moves[0] - ratios @ moves[1:]
    # Robust errors, since the misfit gathers at the steps.
    spreads = 4 * np.sqrt(inverse**2 @ (residual**2 + np.mean(residual**2))) / sizes
    # Even a noise-free PV is rounded.
    variance = white_noise_level(trace.pv) ** 2 + (1e-6 * np.abs(trace.pv).max(axis=0)) ** 2
    floors = np.array([2 * kp**2 @ variance / width, ki**2 @ variance * width * trace.step**2]) * moves.shape[1]
    # Whether a block integrates before or after its output looks like a little more or less gain.
    spreads[0] += abs(ki[loop]) * max(trace.step, settings.dt[loop]) / (abs(kp[loop]) + 1e-300)
    # What noise in a term can hide of it.
    spreads[:2] += np.abs(ratios[:2]) * floors / (sizes[:2] ** 2 + 1e-300)
    excited = (sizes[:2] ** 2 > SIGNAL_TO_NOISE * floors) & (floors > 0)
    # Just after a step there are fewer moves than terms, and many ratios fit them exactly.
    excited &= np.diag(inverse @ regressors)[:2] > 1 - 1e-6
    # Where a sample spans many scans, the block integrates errors that the gateway never sees.
    unseen = np.diff(by_block(trace.pv @ ki).mean(axis=1)) * max(trace.step - settings.dt[loop], 0.0)
    blurs = 1.0, 1 + min(float(np.linalg.norm(unseen) / sizes[1]), 1.0)
    return [Strength(float(ratios[k]), float(spreads[k]), blurs[k]) if excited[k] else None for k in range(2)]
