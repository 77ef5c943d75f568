"""Quadratic indices of the continuous closed loop, from a Lyapunov equation, and the oscillation index φ."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gateway.methods.lqr.realisation import StateSpace
from gateway.methods.lqr.synthesis import under_pi
from gateway.tuning.arrays import Floats
from gateway.tuning.settings import Settings


@dataclass(frozen=True)
class Indices:
    """∫ e² dt and ∫ (u − u∞)² dt for each loop, summed over all mixes of steps of −1, 0 or +1, mirror images aside."""

    iy: Floats
    iu: Floats
    load_iy: Floats
    """For steps added to the outputs, not to the setpoints."""
    load_iu: Floats
    phi: float
    """The largest |imaginary part / real part| of any pole."""

    def to_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}


def indices_of(plant: StateSpace, settings: Settings, steps: Floats | float = 1.0) -> Indices | None:
    """None if the loop is unstable. `steps` scales the setpoint steps.

    As in the paper, the derivative is ideal and acts on the error. Its impulse at a setpoint step moves the
    states, but is left out of iu.
    """
    import control

    a, b, c = under_pi(plant, settings.kp, settings.ki)
    size, kd = settings.size, settings.kd
    through = np.linalg.inv(np.eye(size) + kd @ c @ b)
    closed = a - b @ through @ kd @ c @ a
    poles = np.linalg.eigvals(closed)
    if poles.real.max() >= -1e-12 * np.abs(poles).max():
        return None
    output = np.hstack([-settings.kp @ plant.c, settings.ki]) - kd @ c @ closed

    def integrals(start: Floats) -> tuple[Floats, Floats]:
        """Each column is where one step leaves the states, relative to their final values."""
        spread = start @ start.T
        gramian = control.lyap(closed, (spread + spread.T) / 2, method="scipy")
        # Cross terms cancel over the mixes, and each step takes part in 3ⁿ⁻¹ of them.
        iy, iu = (3 ** (size - 1) * np.diag(each @ gramian @ each.T) for each in (c, output))
        return iy, iu

    setpoints = b @ through @ settings.kp + np.eye(len(a))[:, -size:]
    servo = (np.linalg.solve(closed, setpoints) + b @ through @ kd) * steps
    load = np.asarray(np.linalg.solve(closed, b @ through), dtype=float)
    return Indices(*integrals(servo), *integrals(load), phi=float(np.abs(poles.imag / poles.real).max()))
