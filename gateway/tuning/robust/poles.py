"""The open loop's poles: checked, and counted at the origin and in the right half-plane."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gateway.tuning.arrays import Complexes, Floats
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import GAINS, Settings

SAME_POLE = 1e-6
"""Relative: roots this close differ only by rounding, and so do rows of residues this near to parallel."""


@lru_cache(maxsize=64)
def open_loop_poles(model: Model) -> Complexes:
    """Each element's poles but its integrator. Raises ValueError for an element that cannot be analysed."""
    found: list[complex] = []
    for row, column, element in model.entries():
        name = f"the model's element from output {column + 1} to measurement {row + 1}"
        if not np.isfinite([*element.num, *element.den, element.delay]).all():
            raise ValueError(f"{name} holds a number that is not finite")
        if element.delay < 0 or len(element.num) > len(element.den) or element.den[0] == 0:
            raise ValueError(f"{name} is not causal: it has a negative delay or more zeros than poles")
        poles = _poles(element)
        if np.any(np.abs(poles.real) <= 1e-9 * np.abs(poles)):
            raise ValueError(f"{name} has an undamped pole; on the imaginary axis it may have only one integrator")
        # Rounding splits a multiple root by far more than it moves a simple one.
        if any(np.sum(np.abs(poles - pole) < 1e-3 * abs(pole)) > 1 for pole in poles[poles.real > 0]):
            raise ValueError(f"{name} has a repeated unstable pole")
        found.extend(poles)
    return np.array(found, dtype=complex)


def stable_poles(model: Model) -> Complexes:
    """As `open_loop_poles`, for a use that needs a plant that is stable apart from its integrators."""
    poles = open_loop_poles(model)
    if np.any(poles.real > 0):
        raise ValueError(
            f"the model has an unstable pole at {poles[np.argmax(poles.real)]:.3g}; "
            "an element must be stable apart from one integrator"
        )
    return poles


@lru_cache(maxsize=64)
def unstable_count(model: Model) -> int:
    """The McMillan degree of the unstable part: the rank of the residues, summed over distinct poles.

    Loops in manual count too, since an unstable pole that feedback cannot reach still runs away.
    """
    poles, count = open_loop_poles(model), 0
    poles = poles[poles.real > 0]
    while poles.size:
        count += _rank(_residues(model, poles[0]), SAME_POLE)
        poles = poles[~_coincide(poles, poles[0])]
    return count


def integrator_count(model: Model, settings: Settings) -> int:
    """How many poles at the origin feedback must move. Those of loops in manual stay where they are."""
    used = np.any([getattr(settings, name) != 0 for name in GAINS], axis=0)
    slopes = np.zeros((model.size, model.size))
    for row, column, element in model.entries():
        if element.integrating and used[:, row].any() and used[column].any():
            slopes[row, column] = element.gain
    return _rank(slopes) + _rank(settings.ki)


def _poles(element: Element) -> Complexes:
    return np.roots(element.den[:-1] if element.integrating else element.den).astype(complex)


def _coincide(poles: Complexes, pole: complex) -> NDArray[np.bool_]:
    return np.abs(poles - pole) <= SAME_POLE * abs(pole)


def _residues(model: Model, pole: complex) -> Complexes:
    """Up to a factor on each row. Sampling scales them all alike."""
    residues, delays = np.zeros((model.size, model.size), dtype=complex), np.zeros((model.size, model.size))
    for row, column, element in model.entries():
        top = np.polyval(element.num, pole)
        cancelled = abs(top) <= 1e-12 * np.polyval(np.abs(element.num), abs(pole))
        if _coincide(_poles(element), pole).any() and not cancelled:
            residues[row, column] = top / np.polyval(np.polyder(element.den), pole)
            delays[row, column] = element.delay
    # Without each row's shortest delay, a long one cannot round the whole row to zero.
    shortest = delays.min(axis=1, where=residues != 0, initial=delays.max(), keepdims=True)
    return residues * np.exp(-pole * np.maximum(delays - shortest, 0))


def _rank(matrix: Floats | Complexes, tolerance: float = 1e-12) -> int:
    """The rank, whatever the units of the rows and columns."""
    rows, columns = np.nonzero(matrix)
    if len(rows) == len(set(rows)) == len(set(columns)):
        return len(rows)
    identity = np.eye(len(matrix))
    incidence = np.hstack([identity[rows], identity[columns]])
    units = np.linalg.lstsq(incidence, np.log(np.abs(matrix[rows, columns])))[0].reshape(2, -1)
    return int(np.linalg.matrix_rank(matrix / np.exp(np.add.outer(*units)), rtol=tolerance))
