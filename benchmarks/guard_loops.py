"""Random everyday loops in percent and samples, and a quick simulation of them, for measuring the guards."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numba import njit
from scipy.signal import lfilter

from gateway.site.loading import parse_site
from gateway.site.schema import Unit
from gateway.tuning.arrays import Floats
from gateway.tuning.trace import Trace

FAMILIES = {
    # Gain, two lags, delay and noise. A level's first lag is endless, and its gain is a slope; a reactor's is unstable.
    "flow": ((0.6, 2.5), (3, 10), (0.6, 3), (1, 4), (0.15, 0.4)),
    "pressure": ((0.5, 2), (20, 90), (2, 8), (1, 6), (0.05, 0.15)),
    "temperature": ((0.8, 3), (40, 160), (8, 30), (3, 12), (0.03, 0.08)),
    "analyser": ((0.5, 1.5), (10, 30), (0.5, 1), (20, 50), (0.05, 0.15)),
    "level": ((0.004, 0.02), (1, 1), (2, 7), (1, 5), (0.1, 0.3)),
    "reactor": ((1, 3), (100, 200), (1, 3), (1, 3), (0.03, 0.08)),
}
CONDITIONS = ("quiet", "wander 15%", "wander 30%", "backlash", "filtered", "quantised", "held", "coupled")
REST, ROOM = 50.0, 40.0
"""Each PV's resting value, and the distance to its limits."""
ANGLES = np.geomspace(2e-4, np.pi, 240)
FACTORS = np.geomspace(0.03, 12, 100)


@dataclass(frozen=True)
class Plant:
    """Element (i, j) is inflow[i, j] / (z − slow[i]), behind row i's fast lag and delay."""

    family: str
    inflow: Floats
    slow: Floats
    fast: Floats
    delay: np.ndarray
    noise: Floats
    steps: Floats
    rest_op: Floats
    smoothing: float = 0.0
    """The PV filter's pole."""
    resolution: float = 0.0
    period: int = 1
    backlash: float = 0.0
    wander: float = 0.0
    """Of the step: the PV's standard deviation on the running settings."""

    def response(self) -> np.ndarray:
        z = np.exp(1j * ANGLES)[:, None]
        rows = z**-self.delay / (z - self.slow) * (1 - self.fast) * z / (z - self.fast)
        held = np.mean(z ** -np.arange(self.period), axis=1, keepdims=True)
        return (rows * held * (1 - self.smoothing) * z / (z - self.smoothing))[:, :, None] * self.inflow


@dataclass(frozen=True)
class Case:
    """Gains have shape (2, loops): kp, and ki a sample."""

    plant: Plant
    running: Floats
    sound: Floats
    unstable: Floats
    hold: int
    load_size: float = 0.0


def random_case(rng: np.random.Generator, condition: str) -> Case:
    """Running settings that are sluggish, good or ring with Ms 3 to 4; a trial up to Ms 2.5; and an unstable one."""
    while True:
        plant, simc = _random_plant(rng, condition)
        shapes = [simc * [[1], [2 ** rng.uniform(-1, 1)]] for _ in range(2)]
        own, tried = (_peak_sensitivities(plant, shape) for shape in shapes)
        start = rng.integers(3)
        fit = np.flatnonzero(own <= (rng.uniform(3, 4) if start == 2 else 1.6))
        sound, stable = np.flatnonzero(tried <= min(rng.uniform(1.4, 2.8), 2.5)), FACTORS[np.isfinite(tried)]
        if not fit.size or not sound.size or stable[-1] == FACTORS[-1]:
            continue
        running = max(fit[-1] - 18 * (start == 0), 0)
        # One trial in five is far too mild.
        trial = sound[max(len(sound) - 1 - rng.integers(15, 30) * (rng.random() < 0.2), 0)]
        too_weak = plant.family == "reactor" and rng.random() < 0.5
        wrong = stable[0] * rng.uniform(0.2, 0.8) if too_weak else stable[-1] * 1.1 * 2.7 ** rng.random()
        case = Case(plant, shapes[0] * FACTORS[running], shapes[1] * FACTORS[trial], shapes[1] * wrong, 0)
        hold = _settling(plant, case.running)
        # A held PV makes the loop vary with time, so its frequency response is only a guide.
        if own[running] <= 4 and hold < 1500 and _settling(plant, case.sound) < 3000 <= _settling(plant, case.unstable):
            return _with_wander(replace(case, hold=max(hold, 20)), rng)


def simulate(case: Case, gains: list[tuple[int, Floats]], moves: Floats, rng: np.random.Generator) -> Trace:
    """`gains` are the settings from each sample on. `moves` has shape (2, samples, loops): setpoints and loads."""
    plant, (setpoints, loads) = case.plant, moves
    schedule = np.empty((2, *setpoints.shape))
    for start, values in gains:
        schedule[:, start:] = values[:, None]
    keep = np.exp(-1 / max(case.hold, 1))
    wander = case.load_size * np.sqrt(1 - keep**2) * lfilter([1], [1, -keep], rng.normal(size=loads.shape), axis=0)
    dynamics = plant.inflow, plant.slow, plant.fast, plant.delay, plant.rest_op
    faults = plant.smoothing, plant.resolution, plant.period, plant.backlash
    noise = plant.noise * rng.normal(size=loads.shape)
    pv, op = _run(*dynamics, *faults, schedule, setpoints, loads + wander * plant.steps, noise)
    return Trace(1.0, np.stack([REST + setpoints, REST + pv, plant.rest_op + op, loads, np.ones_like(pv)], axis=1))


def experiment(case: Case, holds: float, random: bool, rng: np.random.Generator) -> Floats:
    """Random moves on all loops at once, or one step a hold: each setpoint, each load, and all back."""
    plant, size, length = case.plant, len(case.plant.steps), round(holds * case.hold)
    moves, time = np.zeros((2, length, size)), np.arange(length)
    for i, step in enumerate(plant.steps):
        if random:
            switches = np.cumsum(np.ceil(case.hold * rng.uniform(0.03, 0.35, length)))
            moves[0, :, i] = step * (np.searchsorted(switches, time) % 2)
        else:
            phase = time // case.hold % (2 * size + 1)
            moves[0, :, i] = step * ((i <= phase) & (phase < 2 * size))
            moves[1, :, i] = step * ((size + i <= phase) & (phase < 2 * size))
    return moves


def unit_of(case: Case) -> Unit:
    def loop(i: int, step: float) -> dict[str, object]:
        tags = {role: {"node": f"ns=2;s={i}.{role}"} for role in ("pv", "sp", "op", "mode", "gain", "reset")}
        limits = {"pv_limits": [REST - ROOM, REST + ROOM], "op_limits": [0.0, 100.0]}
        return {"name": f"loop{i}", "setpoint_step": step, "tags": tags} | limits

    loops = [loop(i, step) for i, step in enumerate(case.plant.steps.tolist())]
    unit = {"name": "unit", "connection": "none", "sample": 1.0, "hold": float(case.hold), "loop": loops}
    connection = {"none": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840", "insecure": True}}
    data = {"version": 1, "name": "guards", "time_unit": "s", "connection": connection, "unit": [unit]}
    return parse_site(data, Path("guards.toml")).units[0]


def _random_plant(rng: np.random.Generator, condition: str) -> tuple[Plant, Floats]:
    """With SIMC's settings."""
    names = list(FAMILIES)
    family = str(rng.choice({"held": names[2:4], "coupled": names[:4]}.get(condition, names)))
    size = rng.integers(2, 5) if condition == "coupled" else 1
    gain, lag, quick, delay, noise = (rng.uniform(*ends, size) for ends in FAMILIES[family])
    slow = np.exp({"level": 0, "reactor": 1}.get(family, -1) / lag)
    inflow = gain if family == "level" else gain * np.abs(1 - slow)
    coupling = np.where(np.eye(size), 1.0, rng.uniform(-0.7, 0.7, (size, size)) / np.sqrt(max(size - 1, 1)))
    smoothing = rng.uniform(1, 6) if condition in ("filtered", "quantised") else 0.0
    plant = Plant(
        family,
        inflow[:, None] * coupling,
        slow,
        np.exp(-1 / quick),
        delay.round().astype(int),
        noise,
        steps=3 * 2 ** rng.uniform(-1.5, 0.5, size) if size > 1 else np.array([3.0]),
        rest_op=rng.uniform(25, 75, size),
        smoothing=float(np.exp(-1 / smoothing)) if smoothing else 0.0,
        resolution=float(rng.choice([0.05, 0.1, 0.25, 0.5])) if condition == "quantised" else 0.0,
        period=int(rng.integers(5, 31)) if condition == "held" else 1,
        backlash=float(condition == "backlash"),
        wander={"quiet": 0.0, "wander 15%": 0.15, "wander 30%": 0.3}.get(condition, rng.choice([0, 0.15, 0.3])),
    )
    dead = delay + quick / 2 + smoothing + plant.period / 2
    kp = 1 / (2 * dead * inflow)
    return plant, np.array([kp, kp / (8 * dead if slow[0] >= 1 else np.minimum(lag, 8 * dead))])


def _peak_sensitivities(plant: Plant, gains: Floats) -> Floats:
    """The worst loop's Ms with the gains times each of FACTORS; infinite where that is unstable."""
    controller = gains[0] + gains[1] / -np.expm1(-1j * ANGLES)[:, None]
    roots, vectors = np.linalg.eig(plant.response() * controller[:, None, :])
    differences = 1 + FACTORS[:, None, None] * roots
    shares = vectors * np.linalg.inv(vectors).mT
    peaks = np.abs(np.einsum("wik,fwk->fwi", shares, 1 / differences)).max(axis=(1, 2))
    phases = np.unwrap(np.angle(differences.prod(axis=2)))
    integrators = len(plant.slow) + np.sum(plant.slow == 1)
    turn = (phases[:, -1] - phases[:, 0]) / np.pi - integrators / 2 - np.sum(plant.slow > 1)
    return np.where(np.abs(turn) < 0.9, peaks, np.inf)


def _ideal(plant: Plant) -> Plant:
    return replace(plant, noise=0 * plant.noise, resolution=0.0, backlash=0.0)


def _settling(plant: Plant, gains: Floats) -> int:
    """Samples until small setpoint steps are within 5%; 3000 if they never are."""
    moves = np.zeros((2, 3000, len(plant.steps)))
    moves[0] = 1e-3
    trace = simulate(Case(_ideal(plant), gains, gains, gains, 0), [(0, gains)], moves, np.random.default_rng(0))
    last = int(np.flatnonzero(np.abs(trace.error).max(axis=1) > 5e-5)[-1]) + 1
    return last if last < 2700 else 3000


def _with_wander(case: Case, rng: np.random.Generator) -> Case:
    probe, moves = replace(case, plant=_ideal(case.plant), load_size=1e-3), experiment(case, 40, False, rng)
    spread = simulate(probe, [(0, case.running)], 0 * moves, rng).pv.std(axis=0) / case.plant.steps
    # A load that would often exhaust the valve is an upset, not wander.
    return replace(case, load_size=min(1e-3 * case.plant.wander / spread.max(), 7 / case.plant.steps.max()))


@njit
def _run(inflow, slow, fast, delay, rest_op, smoothing, resolution, period, backlash, gains, sp, load, noise):  # type: ignore[no-untyped-def]
    length, size = sp.shape
    pv, op, flow = np.zeros((length, size)), np.zeros((length, size)), np.zeros((length, size))
    state, lagged, filtered, valve = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    integral = np.zeros(size)
    for k in range(length):
        for i in range(size):
            filtered[i] += (1 - smoothing) * (state[i] + noise[k, i] - filtered[i])
            shown = resolution * np.round(filtered[i] / resolution) if resolution else filtered[i]
            pv[k, i] = pv[k - 1, i] if k % period else shown
            error, kp = sp[k, i] - pv[k, i], gains[0, k, i]
            # A change of gain is bumpless, and the integral never winds beyond a limit.
            integral[i] += gains[1, k, i] * error + (gains[0, max(k - 1, 0), i] - kp) * (sp[k - 1, i] - pv[k - 1, i])
            integral[i] = min(max(integral[i], -rest_op[i]), 100 - rest_op[i])
            op[k, i] = min(max(integral[i] + kp * error, -rest_op[i]), 100 - rest_op[i])
            valve[i] = min(max(valve[i], op[k, i] - backlash / 2), op[k, i] + backlash / 2)
            flow[k, i] = valve[i] + load[k, i]
        for i in range(size):
            drive = np.sum(inflow[i] * flow[k - delay[i]]) if k >= delay[i] else 0.0
            lagged[i] += (1 - fast[i]) * (drive - lagged[i])
            state[i] = min(max(slow[i] * state[i] + lagged[i], -1e6), 1e6)
    return pv, op
