"""The best PI on the true plant. Results are kept on disk, so that a rerun costs only its sessions."""

import hashlib
import json
import os
import pathlib
import tempfile
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize

from benchmarks.everyday.plant import PI, Floats, Path, Plant
from benchmarks.everyday.response import ClosedLoop, Figures
from benchmarks.everyday.verdict import MOST_ERROR_RATIO, error_ratios, may_pay_for_robustness

BEST_MS = 1.6
BEST_NOISE = 1.0
"""Percent of the output's range."""
REACH = 0.6
"""How far one round may move the logarithm of a gain. Longer strides land on unstable settings."""
MOST_ROUNDS = 12
SLACK = 1e-3
CACHE = pathlib.Path(tempfile.gettempdir()) / f"tunegate-everyday-{os.getuid()}"


def reference_pi(loop: ClosedLoop) -> PI | None:
    """The best PI where nothing runs yet: it has the least geometric mean of the errors. None if none is robust."""

    def find() -> PI | None:
        return _search(loop, _cautious(loop.plant), lambda each: np.log([each.setpoint, each.load]).mean(), _room)

    return _remembered(repr(loop.plant), find)


def best_pi(loop: ClosedLoop, running: PI) -> PI | None:
    """The least mean error ratio to the running settings, within the limits. None if nothing meets them."""
    before = loop.figures(running)

    def cost(figures: Figures) -> float:
        return float(np.log(error_ratios(figures, before).mean()))

    def room(figures: Figures) -> Floats:
        losses = [] if may_pay_for_robustness(before) else error_ratios(figures, before).ravel()
        return np.append(_room(figures), np.log(MOST_ERROR_RATIO) - np.log(losses))

    def find() -> PI | None:
        found = [_search(loop, start, cost, room) for start in (reference_pi(loop), running) if start]
        return min(filter(None, found), key=lambda pi: cost(loop.figures(pi)), default=None)

    return _remembered(repr((loop.plant, np.array(running).tolist())), find)


def _room(figures: Figures) -> Floats:
    return np.concatenate([1 / figures.ms - 1 / BEST_MS, 1 - figures.noise / BEST_NOISE])


def _cautious(plant: Plant) -> PI:
    """A stable start for the search: slow lambda tuning of each loop alone."""

    def tuned(path: Path) -> tuple[float, float]:
        lags = sorted([*path.lags, 0.0], key=abs, reverse=True)
        dead = path.delay + plant.scan + plant.pv_filter + plant.pv_period / 2 - sum(path.leads)
        dead += sum(lags[not path.integrating :]) + (path.resonance[0] / path.resonance[1] if path.resonance else 0)
        lag = 1.0 if path.integrating else lags[0] or plant.scan
        kp = lag / (path.gain * (3 + plant.size) * dead)
        return kp, kp / (lag if not path.integrating and 0 < lag < 16 * dead else 16 * dead)

    return PI(*np.array([tuned(path) for path in plant.paths if path.pv == path.op]).T)


def _search(
    loop: ClosedLoop, start: PI, cost: Callable[[Figures], float], room: Callable[[Figures], Floats]
) -> PI | None:
    """The least cost with no room below 0, by SLSQP on the logarithms of the gains in a box that follows it."""
    first = loop.figures(start)
    if not first.stable:
        return None
    unstable = np.append(cost(first) + 10, np.full(len(room(first)), -10.0))
    feasible: list[tuple[float, PI]] = []

    @cache
    def judged(*logs: float) -> Floats:
        pi = start.times(*np.exp(logs).reshape(2, -1))
        figures = loop.figures(pi)
        values = np.append(cost(figures), room(figures)) if figures.stable else unstable
        if values[1:].min() > -SLACK:
            feasible.append((values[0], pi))
        return values

    centre = np.zeros(2 * loop.plant.size)
    for _ in range(MOST_ROUNDS):
        found = minimize(
            lambda logs: judged(*logs)[0],
            centre,
            method="SLSQP",
            bounds=[(each - REACH, each + REACH) for each in centre],
            constraints={"type": "ineq", "fun": lambda logs: judged(*logs)[1:]},
            options={"eps": 1e-3, "ftol": 3e-4, "maxiter": 20},
        ).x
        gained = judged(*centre)[0] - judged(*found)[0]
        inside = abs(found - centre).max() < 0.99 * REACH
        if judged(*found) is unstable or (feasible and (inside or abs(gained) < SLACK)):
            break
        centre = found
    return min(feasible, key=lambda each: each[0])[1] if feasible else None


@cache
def _scorer_digest() -> bytes:
    """A change to the scorer must not meet its old results."""
    here = pathlib.Path(__file__)
    return b"".join(
        here.with_name(name).read_bytes() for name in ("best.py", "response.py", "true_cascade.py", "verdict.py")
    )


def _remembered(key: str, find: Callable[[], PI | None]) -> PI | None:
    file = CACHE / f"{hashlib.sha256(_scorer_digest() + key.encode()).hexdigest()}.json"
    if not file.exists():
        found = find()
        CACHE.mkdir(exist_ok=True)
        # Another worker may be reading, so the file appears whole or not at all.
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(found and np.array(found).tolist()))
        draft.replace(file)
    gains = json.loads(file.read_text())
    return PI(*np.array(gains)) if gains else None
