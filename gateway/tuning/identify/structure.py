"""Chooses the order of each element, and what each valve does. Every parameter must earn its place."""

from dataclasses import replace
from itertools import product

import numpy as np

from gateway.tuning.identify.elements import PACE, Path, Row
from gateway.tuning.identify.likelihood import PRICE, Fit, Likelihood, inverse
from gateway.tuning.identify.valves import BACKLASH, BEND, Valves

CORNERS = (0.0, 0.1, 0.3, 0.6, 0.9)
DELAYS = 16
RUNAWAYS = (0.3, 1.5)
SLOWEST_RUNAWAY = 0.02
"""A slower unstable pole is an integrator for all that a test can tell."""
OTHER_PEAK = 2.0
"""A smaller fall in deviance is only a step further up the same peak of the likelihood."""
BACKLASHES = (0.1, 0.4, 1.0, 2.0)
"""Where the descent starts, in standard deviations of the output."""


class RowSearch:
    """For one PV, behind given valves."""

    def __init__(self, likelihood: Likelihood, valves: Valves, row: int) -> None:
        self._likelihood, self._data, self._valves, self._row = likelihood, likelihood.data, valves, row
        self._inputs, self._price = valves.inputs(self._data), PRICE

    def first_order(self, runaway: float | None = None, *, tied: bool = False) -> Row:
        """Takes in the inputs one by one, its own first; then looks at each again, now that the others are known."""
        row = Row(
            self._row, (None,) * len(self._inputs), runaway, tied=tied, pasts=(0.0,) * len(self._data.unknown_pasts)
        )
        for source in (1 if tied else 2) * self._sources:
            row = self._polished(self._from_grid(row, source), rounds=4)[0]
        return row

    def best_from(self, row: Row) -> Row:
        """A loop's own path is at least of second order, so that its uncertainty covers a lag hidden in its delay."""
        row, _ = self._polished(row)
        self._price = PRICE * self._likelihood.uncertainty(self._fit(row))[1]
        row, score = self._polished(self._of_second_order(row))
        row, score = min(
            [(row, score), *(self._polished(each) for each in self.other_lags(row))], key=lambda pair: pair[1]
        )
        if sum(path is not None for path in row.paths) > 1:
            starts = [replace(row, tied=not row.tied), self.first_order(row.runaway, tied=True)]
            starts[1] = self._of_second_order(starts[1])
            row, score = min([(row, score), *map(self._polished, starts)], key=lambda pair: pair[1])
        for source in self._sources:
            for _ in range(3):
                before = score
                for rival in self._rivals(row, source):
                    rival, rival_score = self._polished(rival, rounds=8, goal=score)
                    if rival_score < score:
                        row, score = rival, rival_score
                if score > before - self._price:
                    break
        return self._or_stronger(*self._polished(row))

    def other_lags(self, row: Row) -> list[Row]:
        """The best rows with another own slow lag. Feedback hides that lag, so its likelihood can have two peaks."""
        if not (own := row.paths[self._row]):
            return []
        corner = own.poles[0]
        others = {0.0, corner / 2, min(corner + 0.1, 0.9), min(corner + 0.25, 0.9)}
        return [self._with_corner(row, own, each) for each in others if abs(each - corner) > 0.01]

    def or_runaway(self, row: Row) -> list[Row]:
        """The row and its rival of the other kind, stable or unstable, the likelier first."""
        starts = [self.first_order(each) for each in (RUNAWAYS if row.runaway is None else (None,))]
        rival = min((self._polished(start) for start in starts), key=lambda pair: pair[1])[0]

        def score(each: Row) -> float:
            # An integrator is as likely to be fitted just unstable as just stable, and is far more common.
            return self._polished(each, rounds=0)[1] + 3 * self._price * (each.runaway is not None)

        if rival.runaway is not None and rival.runaway < SLOWEST_RUNAWAY:
            return [row, row]
        return sorted([row, self.best_from(rival)], key=score)

    def with_every_path(self, row: Row) -> Row:
        """A path that could not earn its place may still be there."""
        for source in (source for source in self._sources if row.paths[source] is None):
            row = self._from_grid(row, source)
        return self._polished(row, rounds=4)[0]

    @property
    def _sources(self) -> list[int]:
        return sorted(self._data.loops, key=lambda source: abs(source - self._row))

    def _fit(self, row: Row) -> Fit:
        return Fit((row,), self._valves, valves_fixed=True)

    def _polished(self, row: Row, rounds: int = 12, goal: float = np.inf) -> tuple[Row, float]:
        """With its deviance plus the price of its parameters."""
        cost = self._price * len(row.values)
        fit, deviance = self._likelihood.polished(self._fit(row), rounds, goal - cost)
        return row.with_values(fit.values), deviance + cost

    def _or_stronger(self, row: Row, score: float) -> Row:
        """The noise model can take up a loop's ringing. That makes a false peak at too low a gain, the unsafe side."""
        if not (own := row.paths[self._row]):
            return row
        slower = self._with_corner(row, own, own.poles[0] / 2)
        path = slower.paths[self._row]
        doubled = slower.with_path(self._row, path and replace(path, gains=tuple(2 * gain for gain in path.gains)))
        stronger, its_score = self._polished(doubled, goal=score)
        return stronger if its_score < score - OTHER_PEAK else row

    def _with_corner(self, row: Row, own: Path, corner: float) -> Row:
        moved = replace(row.with_path(self._row, replace(own, poles=(corner, *own.poles[1:]))), pinned=True)
        return replace(self._polished(moved, rounds=4)[0], pinned=False)

    def _rivals(self, row: Row, source: int) -> list[Row]:
        path, own = row.paths[source], source == self._row
        fresh = self._of_second_order(self._from_grid(row, source))
        if path is None:
            return [fresh]
        order, zeros, (corner, *faster) = len(path.poles), len(path.gains) - 1, path.poles
        gain, delay = path.gains[0], path.delay * PACE / self._data.window
        shapes = [] if order > 1 else [self._with_second_lag(path)]
        if zeros < max(order - 1, 1):
            base = path if order > 1 else shapes[0]
            # A zero that takes part of the delay is an inverse response; one that comes with a slow pole is a creep.
            shapes.append(replace(base, gains=(*np.convolve(path.gains, [1, -0.3 * delay]),), delay=0.6 * path.delay))
        if not zeros and not row.tied:
            for slow in (0.3, 1.5):
                den = np.convolve([corner, 1 - corner], [slow * 0.7, 1.0])
                size = den[0] + den[1]
                poles = (den[0] / size, den[2] / size, *([faster[0] / (1 - corner)] if own and faster else []))
                shapes.append(Path((gain * slow / size, gain / size), path.delay, poles))
        if order == 2 and own:
            shapes.append(Path(path.gains, 0.6 * path.delay, (*path.poles, 0.4 * delay)))
        rivals = [fresh, *(self._with_best_gains(row.with_path(source, shape)) for shape in shapes)]
        return rivals if own else [*rivals, row.with_path(source, None)]

    def own_path_afresh(self, row: Row) -> Row:
        return self._of_second_order(self._from_grid(row, self._row))

    def _of_second_order(self, row: Row) -> Row:
        own = row.paths[self._row]
        first_order = own and len(own.poles) < 2 and row.runaway is None
        return row.with_path(self._row, self._with_second_lag(own)) if own and first_order else row

    def _with_second_lag(self, path: Path) -> Path:
        corner, lag = path.poles[0], (0.4 * path.delay + 0.3) * PACE / self._data.window
        den = np.convolve([corner, 1 - corner], [1.0, lag])
        size = den[0] + den[1]
        return Path((path.gains[0] / size,), 0.6 * path.delay, (den[0] / size, den[2] / size))

    def _with_best_gains(self, row: Row) -> Row:
        row = row.with_values(np.clip(row.values, *row.ranges(self._data)[:2]))
        white = self._likelihood.whitened(self._fit(row))[self._row]
        present = [(source, path) for source, path in enumerate(row.paths) if path]
        inputs = row.acting(self._data, self._inputs)
        columns = white.alike(np.vstack([row.columns(self._data, path, inputs[j]) for j, path in present]))
        changes = iter((inverse(columns @ columns.T) @ columns @ white.innovations).tolist())
        for source, path in present:
            row = row.with_path(source, replace(path, gains=tuple(gain + next(changes) for gain in path.gains)))
        return row

    def _from_grid(self, row: Row, source: int) -> Row:
        """The row with this path replaced by the first-order one on a grid that explains most."""
        data, readings = self._data, self._data.readings[self._row]
        white = self._likelihood.whitened(self._fit(row))[self._row]
        row = row.with_path(source, None)
        target = white.alike(row.residuals(data, self._inputs)[0][None])[0]
        delays = readings.least_delay + np.geomspace(1, 1 + data.window / 2, DELAYS) - 1
        own = row.paths[self._row]
        corners = own.poles[:1] if own and row.tied else CORNERS
        paths = [Path((1.0,), delay, (corner,)) for corner in corners for delay in delays]
        columns = white.alike(np.vstack([row.on_grid(data, c, delays, self._inputs[source]) for c in corners]))
        others = white.alike(row.slopes(data, self._inputs)[0])
        columns -= columns @ others.T @ inverse(others @ others.T) @ others
        gains = columns @ target / (np.sum(columns**2, axis=1) + 1e-300)
        best = int(np.argmax(gains * (columns @ target)))
        return row.with_path(source, replace(paths[best], gains=(float(gains[best]),)))


def with_best_valves(likelihood: Likelihood, fit: Fit) -> Fit:
    """Offers each valve a bend and backlash, and takes back any that no longer pays."""
    price = PRICE * likelihood.uncertainty(fit)[1]
    fit = likelihood.polished(fit)[0]
    for kind, loop in product((BEND, BACKLASH), likelihood.data.loops):
        fit = other_valve(likelihood, fit, kind, loop, price if fit.valves.table[kind, loop] else -price) or fit
    return fit


def other_valve(likelihood: Likelihood, fit: Fit, kind: int, loop: int, allowance: float) -> Fit | None:
    """The best fit with this trait of the valve taken away or, if it has none, added.

    None unless its deviance is at most `allowance` above this fit's.
    """
    data, own = likelihood.data, fit.parts[loop] if len(fit.parts) > 1 else fit.parts[0]
    if data.ideal_valves:
        return None
    sizes = data.swings[loop] * np.array(BACKLASHES) if kind == BACKLASH else [1e-3 / np.ptp(data.room[:, loop])]
    # The loop's own PV tells which start is best, and whether the others need to be asked.
    goal, screened = likelihood.deviance(Fit((own,), fit.valves)) + max(allowance, allowance / 3), []
    for size in [0.0] if fit.valves.table[kind, loop] else sizes:
        valves, start = fit.valves.with_entry(kind, loop, size), own
        if kind == BACKLASH and size > BACKLASHES[1] * data.swings[loop]:
            if not isinstance(own, Row):
                continue
            # Much backlash changes the apparent lag and delay beyond the reach of a descent.
            start = RowSearch(likelihood, valves, loop).own_path_afresh(own)
        screened.append(likelihood.polished(Fit((start,), valves), 8, goal))
    best, deviance = min(screened, key=lambda pair: pair[1])
    if deviance > goal:
        return None
    goal = likelihood.deviance(fit) + allowance
    whole = Fit(tuple(best.parts[0] if part is own else part for part in fit.parts), best.valves)
    whole, deviance = likelihood.polished(whole, 6, goal) if len(fit.parts) > 1 else (whole, deviance)
    return whole if deviance <= goal else None
