"""How often preflight and the guards stop a sound session, and how soon they stop an unsound one.

python -m benchmarks.guards [CASES for each condition] [FIRST SEED]

Each case runs both kinds of experiment: preflight, a test on the running settings, a trial, and the way back.
"""

import sys
from dataclasses import dataclass, field

import numpy as np

from benchmarks.guard_loops import CONDITIONS, Case, experiment, random_case, simulate, unit_of
from gateway.engine.running.guards import LoopGuard
from gateway.engine.running.upsets import upsets
from gateway.errors import AbortError
from gateway.site.schema import Unit
from gateway.tuning.trace import Trace, noise_level

LONGEST_UNSTABLE = 8
"""Holds that an unstable trial is left to run."""


@dataclass(frozen=True)
class Stop:
    sample: int
    cause: str
    message: str


@dataclass
class Tally:
    sessions: int = 0
    preflight_holds: list[float] = field(default_factory=list)
    refused: int = 0
    false_trips: list[tuple[int, bool, Stop]] = field(default_factory=list)
    """The seed, whether the moves were random, and the trip."""
    unstable: list[tuple[str, float, float]] = field(default_factory=list)
    """The cause of the trip, the holds until then, and the largest error in steps."""
    too_weak: list[tuple[str, float, float]] = field(default_factory=list)
    """The same where the gain is too low to hold an unstable plant, which may take many holds to show."""
    frozen: list[tuple[float, float]] = field(default_factory=list)
    """The time until a frozen PV ends the session, in samples and in holds."""


def first_stop(unit: Unit, trace: Trace, calibrated_at: int, changes: dict[int, bool]) -> Stop | None:
    """Feeds the guards as the engine does. `changes` says at which samples settings change, and whether to a trial."""
    guards, seen = [LoopGuard(unit, loop) for loop in unit.loops], trace[:calibrated_at]
    for k, (sps, pvs, ops) in enumerate(trace.data[:, :3].tolist()):
        if k == calibrated_at:
            for guard, noise, wander in zip(guards, noise_level(seen.pv), np.abs(seen.error).max(axis=0), strict=True):
                guard.calibrate(float(noise), float(wander))
        for guard, sp, pv, op in zip(guards, sps, pvs, ops, strict=True):
            if k in changes:
                guard.judge_afresh(trial=changes[k])
            try:
                guard.check_signal(sp, pv, op)
                guard.check_process(sp, pv, op, auto=True)
            except AbortError as error:
                return Stop(k, error.cause, error.message)
    return None


def preflight_holds(unit: Unit, case: Case, rng: np.random.Generator) -> float | None:
    """How long preflight watches a unit that has been running for a while; None if it refuses."""
    trace = simulate(case, [(0, case.running)], 0 * experiment(case, 6, False, rng), rng)[3 * case.hold :]
    length = _preflight_length(case)
    for end in range(length, len(trace) + 1, length // 2):
        if not upsets(unit, trace[:end], length, noise_level(trace.pv[:end])):
            return end / case.hold
    return None


def measure(condition: str, seeds: range) -> Tally:
    tally = Tally()
    for seed in seeds:
        rng = np.random.default_rng([seed, CONDITIONS.index(condition)])
        case = random_case(rng, condition)
        unit = unit_of(case)
        if holds := preflight_holds(unit, case, rng):
            tally.preflight_holds.append(holds)
        else:
            tally.refused += 1
        for random in (True, False):
            _run_sessions(tally, seed, unit, case, random, rng)
    return tally


def _preflight_length(case: Case) -> int:
    return max(case.hold // 2, min(30, case.hold))


def _run_sessions(tally: Tally, seed: int, unit: Unit, case: Case, random: bool, rng: np.random.Generator) -> None:
    watched, round_of_steps = _preflight_length(case), 2 * len(unit.loops) + 1
    test = experiment(case, 3 if random else round_of_steps, random, rng)
    before = np.concatenate([0 * test[:, :watched], test], axis=1)
    start = before.shape[1]

    trial = experiment(case, 2 if random else round_of_steps, random, rng)
    end = start + trial.shape[1]
    moves = np.concatenate([before, trial, 0 * trial[:, : case.hold]], axis=1)
    trace = simulate(case, [(0, case.running), (start, case.sound), (end, case.running)], moves, rng)
    tally.sessions += 1
    if stop := first_stop(unit, trace, watched, {start: True, end: False}):
        tally.false_trips.append((seed, random, stop))
        return

    moves = np.concatenate([before, experiment(case, LONGEST_UNSTABLE, random, rng)], axis=1)
    trace = simulate(case, [(0, case.running), (start, case.unstable)], moves, rng)
    stop = first_stop(unit, trace, watched, {start: True}) or Stop(len(trace), "none", "")
    if stop.sample >= start:
        largest = (np.abs(trace.error[start : stop.sample + 1]) / case.plant.steps).max()
        kind = tally.too_weak if case.unstable[0, 0] < case.sound[0, 0] else tally.unstable
        kind.append((stop.cause, (stop.sample - start) / case.hold, largest))

    frozen = _with_frozen_pv(case, trace, start)
    stop = first_stop(unit, frozen, watched, {}) or Stop(len(trace), "none", "")
    if stop.sample >= start:
        tally.frozen.append((stop.sample - start, (stop.sample - start) / case.hold))


def _with_frozen_pv(case: Case, trace: Trace, start: int) -> Trace:
    """The first PV keeps its value from `start` on, and its controller acts on that. The other loops are at rest."""
    frozen = Trace(trace.step, trace.data.copy())
    frozen.pv[start:, 0] = trace.pv[start - 1, 0]
    (kp, ki), error = case.running[:, 0], frozen.error[start - 1 :, 0]
    frozen.op[start:] = trace.op[start - 1]
    frozen.op[start:, 0] += kp * (error[1:] - error[0]) + ki * np.cumsum(error[1:])
    frozen.pv[start:, 1:] = frozen.sp[start:, 1:] + 1e-3 * np.sin(np.arange(len(trace) - start))[:, None]
    frozen.op[:] = frozen.op.clip(0, 100)
    return frozen


def main(cases: int = 250, first_seed: int = 2000) -> None:
    print("| Condition | Refused | Preflight, mean holds | False trips | Frozen: median samples, 95% holds", end=" ")
    print("| Unstable: oscillation, other guard, missed | Within 2 holds | Error in steps: median, 95% |")
    too_weak = []
    for condition in CONDITIONS:
        tally = measure(condition, range(first_seed, first_seed + cases))
        too_weak += tally.too_weak
        samples, holds = np.array(tally.frozen).T
        print(
            f"| {condition} | {tally.refused} of {cases} | {np.mean(tally.preflight_holds):.2f} "
            f"| {len(tally.false_trips)} of {tally.sessions} "
            f"| {np.median(samples):.0f}, {np.percentile(holds, 95):.1f}",
            _detection(tally.unstable),
        )
    if too_weak:
        print("| too little gain | | | |", _detection(too_weak))


def _detection(trials: list[tuple[str, float, float]]) -> str:
    causes, holds, errors = (np.array(column) for column in zip(*trials, strict=True))
    by_swings, missed = np.sum(causes == "oscillation"), np.sum(causes == "none")
    return (
        f"| {by_swings}, {len(causes) - by_swings - missed}, {missed} | {np.mean(holds <= 2):.0%} "
        f"| {np.median(errors):.1f}, {np.percentile(errors, 95):.1f} |"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
