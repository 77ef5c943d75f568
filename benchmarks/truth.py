"""What only a benchmark may know: a setting's true margin and true cost."""

import numpy as np

from gateway.app.simulation.units import build_unit
from gateway.engine.planning.task import experiment_of
from gateway.site.models import model_of
from gateway.site.schema import Site
from gateway.tuning.arrays import Floats
from gateway.tuning.model import Model
from gateway.tuning.settings import Settings
from plants_sim.plants import evaporator
from plants_sim.points import PointKey

SCORING_SEED = 987654


def evaporator_model() -> Model:
    """The evaporator's equations, linearised at rest."""
    rest = np.concatenate([evaporator.REST, evaporator._inputs_at_rest()])

    def rates(point: Floats) -> Floats:
        return np.array(evaporator._rates(point[1], point[2], point[3:]))

    matrix = np.column_stack([(rates(rest + nudge) - rates(rest - nudge)) / 2e-5 for nudge in 1e-5 * np.eye(6)])
    return Model.from_state_space(matrix[:, :3], matrix[:, 3:], np.eye(3), evaporator.DELAYS)


def true_model(site: Site) -> Model:
    unit = site.units[0]
    if unit.simulator.plant == "evaporator":
        return evaporator_model()
    return model_of(unit.simulator.element, [loop.name for loop in unit.loops])


def true_metrics(site: Site, settings: Settings, seed: int = SCORING_SEED) -> Floats:
    """IAE and TV of each loop on the simulator itself, from rest, sampled fast enough to see every move."""
    unit = site.units[0]
    start = {key: tuple(map(tuple, getattr(settings, key))) for key in ("kp", "ki")}
    start |= {"b": tuple(settings.b), "dt": tuple(settings.dt), "mode": "auto"}
    plant = build_unit(unit, unit.simulator.model_copy(update=start), site.time_unit, seed)
    loops, experiment = range(len(unit.loops)), experiment_of(unit)
    points = {role: [plant.points[PointKey(role, i)] for i in loops] for role in ("sp", "pv", "op", "load")}
    scans = max(int(min(settings.dt.min(), unit.sample) / unit.scan_time + 1e-9), 1)
    step, due = scans * unit.scan_time, list(experiment.steps)
    rows = [[[point.read() for point in points[role]] for role in ("sp", "pv", "op")]]
    for k in range(round(experiment.duration / step)):
        while due and due[0].at <= (k + 1e-6) * step:
            move = due.pop(0)
            point = points["sp" if move.kind == "setpoint" else "load"][move.loop]
            point.write(point.read() + move.size)
        plant.advance(scans)
        rows.append([[point.read() for point in points[role]] for role in ("sp", "pv", "op")])
    sp, pv, op = np.array(rows).transpose(1, 0, 2)
    error, travel = np.abs(sp - pv)[1:], np.abs(np.diff(op, axis=0))
    if unit.tuning.relative:
        error, travel = error / sp[1:], travel / [loop.op_width for loop in unit.loops]
    return np.array([step * error.sum(axis=0), travel.sum(axis=0)])


class TrueCost:
    """The site's IAE and TV cost, with the baseline at 1."""

    def __init__(self, site: Site, baseline: Settings) -> None:
        loops, base = site.units[0].loops, true_metrics(site, baseline)
        given = [(loop.reference.iae, loop.reference.tv) if loop.reference else None for loop in loops]
        reference = np.array([each or own for each, own in zip(given, base.T, strict=True)]).T
        weights = np.array([(loop.weights.iae, loop.weights.tv) for loop in loops]).T / reference
        self._site, self._weights = site, weights / np.sum(weights * base)

    def __call__(self, settings: Settings, seed: int = SCORING_SEED) -> float:
        return float(np.sum(self._weights * true_metrics(self._site, settings, seed)))
