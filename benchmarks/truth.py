"""What only a benchmark may know: each plant's true margin and true cost."""

import numpy as np

from gateway.tuning.identify.coupled import CoupledFit
from gateway.tuning.model import Model
from plants_sim.plants import evaporator


def evaporator_model() -> Model:
    """The evaporator's equations, linearised at rest."""
    rest = np.concatenate([evaporator.REST, evaporator._inputs_at_rest()])

    def rates(point: np.ndarray) -> np.ndarray:
        return np.array(evaporator._rates(point[1], point[2], point[3:]))

    matrix = np.column_stack([(rates(rest + nudge) - rates(rest - nudge)) / 2e-5 for nudge in 1e-5 * np.eye(6)])
    return CoupledFit(matrix, np.array(evaporator.DELAYS), (), np.zeros(3)).model(1.0)
