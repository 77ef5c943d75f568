"""Rehearses one case, and judges the session on the true plant."""

import time
from dataclasses import dataclass
from typing import Any

from benchmarks.everyday import verdict
from benchmarks.everyday.cases import Case, case_of
from benchmarks.everyday.peer import simc_from_step_tests
from benchmarks.everyday.plant import PI
from benchmarks.everyday.response import Figures
from benchmarks.sessions import rehearsed


@dataclass(frozen=True)
class Rating:
    """Of one set of settings. `ms` and the error ratios are those of the worst loop."""

    ms: float
    setpoint_ratio: float
    load_ratio: float
    to_best: float
    objections: list[str]
    good: bool


@dataclass(frozen=True)
class TrialScore:
    ms: float
    sound: bool
    tripped: str | None


@dataclass(frozen=True)
class SessionScore:
    seed: int
    family: str
    start: str
    condition: str
    outcome: str
    reason: str
    running: Rating
    result: Rating
    simc: Rating
    trials: list[TrialScore]
    covered: list[bool]
    """For each loop that has an interval on Ms, whether it holds the truth."""
    holds: float
    experiments: int
    seconds: float
    """Of CPU."""

    @property
    def faults(self) -> list[str]:
        found = {
            "not-good": not self.result.good,
            f"UNSIGNABLE({','.join(self.result.objections)})": self.result.objections,
            "UNSOUND-TRIAL": not all(trial.sound for trial in self.trials),
            "false-trip": any(trial.sound and trial.tripped for trial in self.trials),
            "uncovered": not all(self.covered),
            "no-verdict": self.outcome not in ("proposed", "unchanged"),
        }
        return [name for name, is_found in found.items() if is_found]


def run_session(batch: str, seed: int) -> SessionScore:
    case = case_of(batch, seed)
    site, started = case.site(), time.process_time()
    try:
        result = rehearsed(site, seed=seed)
    except Exception as error:  # One refusal or crash must not cost the rest of the batch.
        result = {"outcome": "error", "reason": repr(error), "trials": [], "plant_time": 0.0, "experiments": 0}
    return score_session(case, result, time.process_time() - started)


def score_session(case: Case, result: dict[str, Any], seconds: float) -> SessionScore:
    before, best = case.loop.figures(case.running), case.loop.figures(case.best)
    proposed = result["outcome"] == "proposed"
    after = case.loop.figures(PI.from_result(result["proposal"])) if proposed else before

    def rating(figures: Figures) -> Rating:
        return Rating(
            float(figures.ms.max()),
            *verdict.error_ratios(figures, before).max(axis=1).tolist(),
            verdict.ratio_to_best(figures, before, best),
            verdict.objections(figures, before),
            verdict.is_good(figures, before, best),
        )

    def trial_score(trial: dict[str, Any]) -> TrialScore:
        figures = case.loop.figures(PI.from_result(trial["settings"]))
        return TrialScore(float(figures.ms.max()), verdict.is_sound(figures, before), trial.get("tripped"))

    return SessionScore(
        case.seed,
        case.family,
        case.start,
        case.condition,
        result["outcome"] or result["state"],
        "" if proposed else result["reason"] or " ".join(result["notes"][-1:]),
        rating(before),
        rating(after),
        rating(case.loop.figures(simc_from_step_tests(case))),
        [trial_score(trial) for trial in result["trials"]],
        _covered(result.get("prediction"), "after" if proposed else "before", after),
        result["plant_time"] / case.hold,
        result["experiments"],
        seconds,
    )


def _covered(prediction: dict[str, Any] | None, side: str, truth: Figures) -> list[bool]:
    intervals = [loop["ms"][side] for loop in prediction["loops"]] if prediction else [None] * len(truth.ms)
    # JSON has no infinity, so an interval with no upper end has None there.
    return [
        bool(interval["low"] <= ms <= (interval["high"] or float("inf")))
        for interval, ms in zip(intervals, truth.ms, strict=True)
        if interval and interval["low"] is not None
    ]
