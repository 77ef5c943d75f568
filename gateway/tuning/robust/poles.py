"""The open loop's poles: checked to be stable, and counted at the origin."""

from functools import lru_cache

import numpy as np

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.model import Model
from gateway.tuning.settings import GAINS, Settings


@lru_cache(maxsize=64)
def stable_poles(model: Model) -> Complexes:
    """Every pole but the integrators. Raises ValueError for an element that cannot be analysed."""
    found: list[complex] = []
    for row, column, element in model.entries():
        name = f"the model's element from output {column + 1} to measurement {row + 1}"
        if not np.isfinite([*element.num, *element.den, element.delay]).all():
            raise ValueError(f"{name} holds a number that is not finite")
        if element.delay < 0 or len(element.num) > len(element.den) or element.den[0] == 0:
            raise ValueError(f"{name} is not causal: it has a negative delay or more zeros than poles")
        poles = np.roots(element.den[:-1] if element.integrating else element.den)
        if np.any(poles.real >= -1e-9 * np.abs(poles)):
            raise ValueError(
                f"{name} has an unstable pole at {poles[np.argmax(poles.real)]:.3g}; "
                "an element must be stable apart from one integrator"
            )
        found.extend(poles)
    return np.array(found, dtype=complex)


def integrator_count(model: Model, settings: Settings) -> int:
    """How many poles at the origin feedback must move. Those of loops in manual stay where they are."""
    used = np.any([getattr(settings, name) != 0 for name in GAINS], axis=0)
    slopes = np.zeros((model.size, model.size))
    for row, column, element in model.entries():
        if element.integrating and used[:, row].any() and used[column].any():
            slopes[row, column] = element.gain
    return _rank(slopes) + _rank(settings.ki)


def _rank(matrix: Floats) -> int:
    """The rank, whatever the units of the rows and columns."""
    rows, columns = np.nonzero(matrix)
    if len(rows) == len(set(rows)) == len(set(columns)):
        return len(rows)
    identity = np.eye(len(matrix))
    incidence = np.hstack([identity[rows], identity[columns]])
    units = np.linalg.lstsq(incidence, np.log(np.abs(matrix[rows, columns])))[0].reshape(2, -1)
    return int(np.linalg.matrix_rank(matrix / np.exp(np.add.outer(*units)), rtol=1e-12))
