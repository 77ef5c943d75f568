"""The asymmetric relay with hysteresis."""

from dataclasses import dataclass

import numpy as np

from gateway.tuning.arrays import Floats

ASYMMETRY = 2.0
"""Unequal amplitudes put energy at low frequency, which reveals the static gain."""
SWITCHES = 4
NOISE_BANDS = 3.0
"""The hysteresis, in standard deviations of the noise."""
SMOOTHING = 3
"""Samples averaged before a comparison, so that one noisy sample cannot switch the relay."""


@dataclass
class Relay:
    amplitude: float
    hysteresis: float
    sign: int = 0
    """Of the process gain; 0 until the first response shows it."""
    switches: int = 0

    @property
    def output(self) -> float:
        """The deviation from the resting output."""
        return -self.amplitude / ASYMMETRY if self.switches % 2 else self.amplitude

    @property
    def finished(self) -> bool:
        return self.switches > SWITCHES

    def see(self, deviations: Floats) -> bool:
        """Takes the PV's deviations so far, and says whether the relay switched."""
        level = float(np.mean(deviations[-SMOOTHING:]))
        if not self.sign and abs(level) > self.hysteresis:
            self.sign = int(np.sign(level))
        switched = level * self.sign * np.sign(self.output) > self.hysteresis
        self.switches += int(switched)
        return bool(switched)


def relay_test_on(step_response: Floats, relay: Relay, noise: Floats | None = None) -> tuple[Floats, Floats]:
    """The input and output of a relay test on the linear process with this unit step response."""
    length = len(step_response)
    inputs, outputs = np.zeros(length), np.zeros(length) if noise is None else noise.copy()
    for k in range(1, length):
        if (k == 1 or relay.see(outputs[: k + 1])) and not relay.finished:
            outputs[k:] += (relay.output - inputs[k]) * step_response[: length - k]
            inputs[k:] = relay.output
        if relay.finished:
            return inputs[: k + 1], outputs[: k + 1]
    return inputs, outputs
