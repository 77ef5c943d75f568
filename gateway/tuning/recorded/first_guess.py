"""Where the identification of a record starts. No test was planned, so not even its time scale is known."""

from dataclasses import replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.elements import PACE, Path, Row
from gateway.tuning.identify.likelihood import PRICE, Fit, Likelihood
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.structure import DELAYS, RowSearch
from gateway.tuning.identify.valves import Valves

SHORTEST_HOLD = 24
"""Samples."""
CORNERS = np.append(0.0, 1 / (1 + np.geomspace(0.1, 50, 16)))


def first_order(data: Observations, row: int) -> tuple[Row, float]:
    """With its deviance. It is the better of two descents, since a noise model can pass off a sine as its own."""
    likelihood, valves = Likelihood(data), Valves.ideal(len(data.loops))
    starts = (RowSearch(likelihood, valves, row).first_order(), _least_squares(data, row))
    fit, deviance = min((likelihood.polished(Fit((each,), valves), 8) for each in starts), key=lambda pair: pair[1])
    return starts[0].with_values(fit.values), deviance


def settling(data: Observations, row: int) -> float | None:
    """The samples that this PV takes, from a window that may be far too long; None if the outputs show no effect."""
    windows = {max(data.window // each, SHORTEST_HOLD) for each in (1, 8)}
    (found, deviance), window = min(
        ((first_order(replace(data, window=each), row), each) for each in windows), key=lambda pair: pair[0][1]
    )
    path, nothing = found.paths[row], Fit((Row(row, (None,) * len(found.paths)),), Valves.ideal(len(data.loops)))
    if path is None or deviance > Likelihood(data).deviance(nothing) - 4 * PRICE:
        return None
    delay, corner = path.delay + data.readings[row].period, path.poles[0]
    # A loop on a very slow lag settles long before that lag does.
    return 6 * (delay + min((1 - corner) / max(corner, 1e-9) * window / PACE, 15 * delay))


def _least_squares(data: Observations, row: int) -> Row:
    """The first-order paths on a grid whose plain sum, with an initial state and offsets, is nearest to the PV."""
    readings, found = data.readings[row], Row(row, (None,) * len(data.loops))
    delays = readings.least_delay + np.geomspace(1, 1 + data.window / 2, 2 * DELAYS) - 1
    at = np.arange(len(readings.values))
    offsets = [(at >= piece.start).astype(float) for piece in data.pieces(row)]
    steps = [(np.arange(data.outputs.shape[1]) >= start).astype(float) for start in data.unknown_pasts]

    def columns(paths: dict[int, Path], without: int | None = None) -> list[Floats]:
        driven = [(path, data.outputs[j]) for j, path in paths.items() if j != without]
        driven += [(paths[row], step) for step in steps]
        return [*(found.columns(data, *each)[0] for each in driven), *offsets]

    paths: dict[int, Path] = {}
    for source in sorted(data.loops, key=lambda j: j != row) * min(len(data.loops), 2):
        tried = []
        for corner in CORNERS:
            others = np.array(columns(paths | {source: Path((1.0,), 0.0, (corner,))}, source))
            basis = np.linalg.qr(others.T)[0]
            own = found.on_grid(data, corner, delays, data.outputs[source])
            own -= own @ basis @ basis.T
            explained = (own @ readings.values) ** 2 / (np.sum(own**2, axis=1) + 1e-300)
            tried.append((explained.max() + np.sum((readings.values @ basis) ** 2), corner, delays[explained.argmax()]))
        _, corner, delay = max(tried)
        paths[source] = Path((1.0,), float(delay), (float(corner),))
    weights = np.linalg.lstsq(np.transpose(columns(paths)), readings.values)[0].tolist()
    for (source, path), gain in zip(paths.items(), weights, strict=False):
        found = found.with_path(source, replace(path, gains=(gain,)))
    return replace(found, pasts=tuple(each / (weights[0] or 1.0) for each in weights[len(paths) : -len(offsets)]))
