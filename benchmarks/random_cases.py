"""Seeded case files: one to six loops, integrators, dominant delays, inverse response, wild scales."""

from dataclasses import replace
from typing import Any

import numpy as np

from gateway.site.cases import Case
from gateway.tuning.experiment import Experiment, Step
from gateway.tuning.model import Model
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.settings import Settings
from gateway.tuning.simulation import OperatingPoint, Simulation

STARTS = ("sluggish", "moderate", "oscillating")


def _element(rng: np.random.Generator, integrating: bool) -> dict[str, Any]:
    """With unit gain, and times of the order of 1 to 10."""
    slow, fast, delay = rng.uniform([3, 0.5, 0.3], [12, 2.5, 2.5]).tolist()
    if integrating:
        return {"gain": 1 / slow, "lags": [fast] * int(rng.integers(2)), "delay": delay, "integrating": True}
    kinds = [
        {"lags": [slow], "delay": delay},
        {"lags": [slow], "delay": delay},
        {"lags": [slow, fast], "delay": delay / 2},
        {"lags": [fast, fast, fast], "delay": delay / 4},
        {"lags": [slow, fast], "leads": [-fast], "delay": delay / 2},
        {"lags": [slow, fast], "leads": [slow / 2], "delay": delay},
        {"lags": [fast / 2], "delay": 2 + 2 * delay},
    ]
    return {"gain": 1.0} | kinds[rng.integers(len(kinds))]


def _running(rng: np.random.Generator, model: Model, diagonal: list[dict[str, Any]], start: str) -> Settings:
    lag = np.array([max([*each["lags"], 0.1]) for each in diagonal])
    dead = np.array([each["delay"] + sum(each["lags"]) + max(-sum(each.get("leads", [])), 0) for each in diagonal])
    level = np.array([each.get("integrating", False) for each in diagonal])
    dead = np.where(level, dead, dead - lag) + 0.3
    kp = np.where(level, 1, lag) / (2 * dead) / [each["gain"] for each in diagonal]
    settings = Settings.of(kp, kp / np.where(level, 8 * dead, np.minimum(lag, 8 * dead)), 0.1)
    while disk_margin(model, settings) < 0.5:
        if abs(settings.kp[0, 0]) < 0.05 * abs(kp[0]):
            raise ValueError("this pairing cannot be controlled")
        settings = settings.slowed(range(model.size), 0.85)
    if start == "sluggish":
        factors = rng.uniform(0.3, 0.7, (model.size, 1))
        return replace(settings, kp=settings.kp * factors, ki=settings.ki * factors**1.3)
    aim, growth = rng.uniform(0.1, 0.25), rng.choice([1.0, 1.04])
    while start == "oscillating":
        harder = replace(settings, kp=settings.kp * growth, ki=settings.ki * 1.04)
        if disk_margin(model, harder) < aim:
            break
        settings = harder
    return settings


def _attempt(rng: np.random.Generator, size: int, start: str) -> dict[str, Any]:
    names, levels = [f"loop{i + 1}" for i in range(size)], rng.random(size) < 0.25
    elements = []
    for i, j in np.ndindex(size, size):
        if i == j or rng.random() < 0.7:
            each = _element(rng, levels[i] and (i == j or rng.random() < 0.6))
            each["gain"] *= rng.choice([-1, 1]) * (1 if i == j else rng.uniform(0.1, 0.8) / np.sqrt(size - 1))
            elements.append(each | {"pv": names[i], "op": names[j]})
    loops = [
        {"name": name, "pv": 0, "pv_limits": [-1, 1], "op": 0, "op_limits": [-1, 1], "kp": 1, "ki": 1} for name in names
    ]
    case = {"time_unit": "min", "scan": 0.1, "hold": float(rng.uniform(70, 140)), "loop": loops, "element": elements}
    model = Case.model_validate(case).model()
    running = _running(rng, model, [each for each in elements if each["pv"] == each["op"]], start)
    load = float(rng.choice([0.0, 0.3, 1.0]))
    sizes = [(i, "setpoint", 1.0) for i in range(size)] + [(i, "load", load) for i in range(size)]
    steps = tuple(Step(k * case["hold"], *each) for k, each in enumerate(sizes))
    point = OperatingPoint.unlimited(size)
    trace = Simulation(model, Experiment(steps, len(steps) * case["hold"]), point, 0.1).run(running)
    time, noise, fixed_b = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-2.7, -1.4), rng.random() < 0.25
    pv_units, op_units = (dict(zip(names, each.tolist(), strict=True)) for each in 10 ** rng.uniform(-3, 3, (2, size)))
    for i, (loop, name) in enumerate(zip(loops, names, strict=True)):
        pv, op = pv_units[name], op_units[name]
        pv_room, op_room = 3 * np.abs(trace.pv[:, i]).max(), 4 * np.abs(trace.op[:, i]).max() + 2
        loop |= {"pv": 20 * pv, "pv_limits": [(20 - pv_room) * pv, (20 + pv_room) * pv], "noise": noise * pv}
        loop |= {"op": 50 * op, "op_limits": [(50 - op_room) * op, (50 + op_room) * op]}
        loop |= {"setpoint_step": pv, "load_step": load * op, "b_range": [float(fixed_b), 1.0]}
        loop |= {"kp": running.kp[i, i] * op / pv, "ki": running.ki[i, i] * op / pv / time}
    for each in elements:
        each["gain"] *= pv_units[each["pv"]] / op_units[each["op"]] / (time if each.get("integrating") else 1)
        each |= {key: [time * value for value in each.get(key, [])] for key in ("lags", "leads")}
        each["delay"] *= time
    return case | {"scan": 0.1 * time, "hold": case["hold"] * time}


def random_case(seed: int) -> Case:
    size, start = (1, 2, 3, 2, 1, 4, 3, 6)[seed % 8], STARTS[seed % 3]
    rng = np.random.default_rng(seed)
    while True:
        try:
            return Case.model_validate(_attempt(rng, size, start) | {"name": f"{size} loops, {start}"})
        except ValueError:
            continue
