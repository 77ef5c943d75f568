"""Seeded records of the kinds that historians hold, each with the plant that made it. Times are in seconds."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete, lfilter

from gateway.tuning.arrays import Floats
from gateway.tuning.model import Element

KINDS = (
    "steps", "drift", "dropout", "unsettled", "sine", "setpoint", "hidden setpoint", "long", "shutdown",
    "swinging door", "deadband", "fixed setpoint",
)  # fmt: skip


@dataclass(frozen=True)
class MadeUp:
    kind: str
    plant: Element
    lags: tuple[float, ...]
    scan: float
    times: Floats
    op: Floats
    pv: Floats
    sp: Floats | None


def made_up(seed: int) -> MadeUp:
    """Flows, pressures, levels, temperatures and analysers, of either sign; half have a second lag."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    level = kind != "sine" and rng.random() < 0.2
    scan, lag = float(rng.choice([0.5, 1, 2, 5])), float(np.exp(rng.uniform(np.log(2), np.log(150))))
    lag = max(lag, 20) if kind in ("sine", "swinging door", "deadband") else lag
    delay = int(np.clip(lag * np.exp(rng.uniform(np.log(0.08), np.log(2.5))), 2, 12 if level else 40))
    second = [max(lag * rng.uniform(0.05, 0.25), 0.3)] * int(rng.random() < 0.5)
    lags, gain = (second if level else [lag, *second]), rng.choice([-1, 1]) * rng.uniform(0.5, 3)
    dead = delay + sum(second)
    slope = gain / (8 * dead if level else lag)
    plant = Element.from_lags(slope / scan if level else gain, [scan * x for x in lags], (), delay * scan, level)
    sampled = Element.from_lags(slope if level else gain, lags, integrating=level)
    num, den, _ = cont2discrete((sampled.num, sampled.den), 1.0)
    num = np.concatenate([np.zeros(delay), num[0]])
    settle = int(12 * dead if level else 4 * (lag + dead)) + 20
    samples = int(settle * rng.uniform(5, 9)) + 200
    samples = max(samples, 30_000) if kind in ("long", "shutdown") else samples
    # Each as a share of the PV's move, which is about 3 · gain.
    size = 3 * abs(gain)
    compressed = kind in ("swinging door", "deadband")
    noise = size * rng.uniform(0.002, 0.006 if compressed else 0.03) * rng.standard_normal(samples)
    wander = {"drift": rng.uniform(0.03, 0.15), "fixed setpoint": 0.5}.get(kind, rng.uniform(0, 0.03))
    memory = 1 - 1 / (2 * settle)
    load = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(samples)) * 3 * wander
    upset = lfilter(num, den, load * (0.3 if level else 1)) + noise
    moves = np.zeros(samples)
    for k, at in enumerate(np.sort(rng.choice(np.arange(1, 7), rng.integers(2, 5), replace=False))):
        moves[int((at + rng.uniform(-0.2, 0.2)) * samples / 7.5) :] += (-1) ** k * rng.uniform(2, 4)
    sp = None
    if kind in ("steps", "drift", "dropout", "unsettled", "sine"):
        op = 3 * np.sin(2 * np.pi * np.arange(samples) / (0.5 * settle)) if kind == "sine" else moves
        earlier = rng.choice([-1, 1]) * rng.uniform(3, 8) * (kind in ("unsettled", "sine"))
        pv = lfilter(num, den, np.append(np.full(2 * settle, earlier), op))[2 * settle :] + upset
    else:
        sp = abs(gain) * moves * (kind != "fixed setpoint")
        horizon = dead * rng.uniform(2, 5) + 1
        kp = 1 / (slope * horizon)
        ki = kp / (4 * horizon if level else min(lag, 4 * horizon))
        feedback, forward = np.array([kp + ki, -kp]), np.array([ki, 0] + rng.choice([0, 1, 1]) * np.array([kp, -kp]))
        closed = np.polynomial.polynomial.polyadd(np.convolve(den, [1, -1]), np.convolve(num, feedback))
        op = lfilter(np.convolve(den, forward), closed, sp) - lfilter(np.convolve(den, feedback), closed, upset)
        pv = lfilter(num, den, op) + upset
        # Half of the other records leave their setpoint out too.
        sp = sp + 50 if kind == "setpoint" or (kind != "hidden setpoint" and rng.random() < 0.5) else None
    op, pv = np.round(op + 50, 2), np.round(pv + 50, 3)
    if kind == "dropout":
        pv[(at := rng.integers(samples // 8, samples - 20)) : at + rng.integers(1, 12)] = 0
    if kind == "shutdown":
        down = slice(at := rng.integers(samples // 10, samples * 9 // 10), at + samples // 20)
        op[down], pv[down] = 0, noise[down] * rng.integers(2)
    if compressed:
        compress = _swinging_door if kind == "swinging door" else _deadband
        share = rng.uniform(0.01, 0.04)
        op, pv = compress(op, 3 * share), compress(pv, size * share)
    return MadeUp(kind, plant, tuple(scan * x for x in lags), scan, scan * np.arange(samples), op, pv, sp)


def _deadband(values: Floats, band: float) -> Floats:
    kept, last = np.full(len(values), np.nan), np.inf
    for k, value in enumerate(values):
        if abs(value - last) > band or k == len(values) - 1:
            kept[k] = last = value
    return kept


def _swinging_door(values: Floats, band: float) -> Floats:
    kept, first, low, high = [0, len(values) - 1], 0, -np.inf, np.inf
    for k in range(1, len(values)):
        if not low <= (values[k] - values[first]) / (k - first) <= high:
            first, low, high = k - 1, -np.inf, np.inf
            kept.append(first)
        rise = values[k] - values[first]
        low, high = max(low, (rise - band) / (k - first)), min(high, (rise + band) / (k - first))
    return np.where(np.isin(np.arange(len(values)), kept), values, np.nan)
