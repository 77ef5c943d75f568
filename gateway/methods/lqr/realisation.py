"""A model as dx/dt = a·x + b·u, y = c·x, with chains of first-order lags standing in for its delays."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import tf2ss

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Element, Model

LAGS_PER_DELAY = 4
"""By default, no lag of a chain is longer than the delay that it leads up to, divided by this."""
NEGLIGIBLE = 1e-9


class DesignError(Exception):
    """No design follows from this model and these weights; the message says why."""


class StateSpace(NamedTuple):
    a: Floats
    b: Floats
    c: Floats


def realise(model: Model, delay_lags: Sequence[Sequence[float]] = ()) -> StateSpace:
    """Each output (valve) feeds one chain of lags, which every element taps where the lags add up to its delay."""
    chains = delay_lags or [_default_chain(model, j) for j in range(model.size)]
    states = sum(map(len, chains)) + sum(len(element.den) - 1 for _, _, element in model.entries())
    # A signal is a row of coefficients on the states, then the inputs.
    signals, rates = np.eye(states + model.size), list[Floats]()

    def through(num: Sequence[float], den: Sequence[float], signal: Floats) -> Floats:
        if len(den) == 1:
            return signal * num[0] / den[0]
        a, b, c, d = tf2ss(num, den)
        own = signals[len(rates) : len(rates) + len(a)]
        rates.extend(a @ own + b * signal)
        return c[0] @ own + d[0, 0] * signal

    def lagged(lag: float, signal: Floats) -> Floats:
        own = signals[len(rates)]
        rates.append((signal - own) / lag)
        return own

    taps = [[source] for source in signals[states:]]
    for chain, tapped in zip(chains, taps, strict=True):
        for lag in chain:
            tapped.append(lagged(lag, tapped[-1]))
    measured = np.zeros((model.size, len(signals)))
    for i, j, element in model.entries():
        signal = taps[j][_tap(chains[j], element.delay, j)]
        num, den = list(element.num), list(element.den)
        # The gains depend on how states are scaled. As in the paper, the fastest lag holds a value in the PV's units.
        if fastest := _fastest_lag(element):
            signal = lagged(fastest, element.gain * signal)
            num, den = [each / element.gain for each in num], np.polydiv(den, [fastest, 1.0])[0].tolist()
        measured[i] += through(num, den, signal)
    if not rates or measured[:, states:].any():
        raise DesignError("every PV needs a lag or a delay between it and each output that moves it")
    return _minimal(StateSpace(np.array(rates)[:, :states], np.array(rates)[:, states:], measured[:, :states]))


def _default_chain(model: Model, column: int) -> list[float]:
    delays = sorted({0.0, *(element.delay for _, j, element in model.entries() if j == column)})
    chain: list[float] = []
    for start, end in pairwise(delays):
        count = math.ceil(LAGS_PER_DELAY * (end - start) / end)
        chain += [(end - start) / count] * count
    return chain


def _tap(chain: Sequence[float], delay: float, column: int) -> int:
    found = np.flatnonzero(np.isclose(np.cumsum([0.0, *chain]), delay, rtol=1e-6, atol=0))
    if not found.size:
        raise DesignError(f"delay_lags[{column + 1}]: no run of lags from the first adds up to the delay {delay:g}")
    return int(found[0])


def _fastest_lag(element: Element) -> float | None:
    if len(element.num) == len(element.den) or not element.gain:
        return None
    return min((-1 / pole.real for pole in np.roots(element.den) if not pole.imag and pole.real < 0), default=None)


def _minimal(plant: StateSpace) -> StateSpace:
    """Drops the copies of poles that elements share. Where the PVs can serve as the states, they do."""
    for observed in (False, True):
        a, b, c = plant
        basis = _reachable(a.T, c.T) if observed else _reachable(a, b)
        if basis.shape[1] < len(a):
            plant = StateSpace(basis.T @ a @ basis, basis.T @ b, c @ basis)
    a, b, c = plant
    if len(a) == len(c) == np.linalg.matrix_rank(c):
        return StateSpace(c @ a @ np.linalg.inv(c), c @ b, np.eye(len(c)))
    return plant


def _reachable(a: Floats, b: Floats) -> Floats:
    """An orthonormal basis of the states that b can reach, by Arnoldi's process."""
    basis, waiting = np.zeros((len(a), 0)), list(b.T)
    while waiting and basis.shape[1] < len(a):
        vector = waiting.pop(0)
        fresh = vector - basis @ (basis.T @ vector)
        fresh -= basis @ (basis.T @ fresh)
        if np.linalg.norm(fresh) > NEGLIGIBLE * np.linalg.norm(vector):
            basis = np.column_stack([basis, fresh / np.linalg.norm(fresh)])
            waiting.append(a @ basis[:, -1])
    return basis
