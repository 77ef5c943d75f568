"""A line for each session, and the batch's summary."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from statistics import median

from benchmarks.everyday.scoring import SessionScore

HEADER = (
    f"{'seed':>5} {'family':18} {'start':8} {'cond.':8} {'outcome':9} {'Ms':>5} {'after':>5} {'sp':>5} {'load':>5} "
    f"{'/best':>5} {'trial':>5} {'holds':>5} exp trips {'CPU':>5} {'SIMC':>5}"
)


def line(score: SessionScore) -> str:
    result, trips = score.result, [trial.tripped for trial in score.trials if trial.tripped]
    worst_trial = max((trial.ms for trial in score.trials), default=score.running.ms)
    figures = (score.running.ms, result.ms, result.setpoint_ratio, result.load_ratio, result.to_best, worst_trial)
    remarks = [" ".join(score.faults), score.reason, *dict.fromkeys(f"tripped: {trip}" for trip in trips)]
    return (
        f"{score.seed:5} {score.family:18} {score.start:8} {score.condition:8} {score.outcome:9} "
        f"{' '.join(f'{each:5.2f}' for each in figures)} {score.holds:5.1f} {score.experiments:3} {len(trips):5} "
        f"{score.seconds:5.1f} {'good' if score.simc.good else '-':>5} {' | '.join(filter(None, remarks))}"
    )


def summary(scores: Sequence[SessionScore]) -> Iterator[str]:
    needy = [score for score in scores if not score.running.good]
    trials = [trial for score in scores for trial in score.trials]
    stated = [score for score in scores if score.covered]
    outcomes = Counter(score.outcome for score in scores)

    def compared(title: str, group: Sequence[SessionScore]) -> str:
        return f"{title:34}{_share(s.result.good for s in group):22}SIMC {_share(s.simc.good for s in group)}"

    yield f"{len(scores)} sessions: " + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
    yield compared("Good, of those that need tuning", needy)
    for label in ("condition", "start", "family"):
        for name in sorted({getattr(score, label) for score in needy}):
            yield compared(f"  {name}", [score for score in needy if getattr(score, label) == name])
    yield compared("Still good, of those that were", [score for score in scores if score.running.good])
    unsignable = _share(score.result.objections for score in scores)
    yield f"{'Unsignable':34}{unsignable:22}SIMC {_share(score.simc.objections for score in scores)}"
    rows = {
        "Trials above Ms 3 and the start's": _share(not trial.sound for trial in trials),
        "Sound trials that tripped": _share(trial.tripped for trial in trials if trial.sound),
        "Ms in its interval, by loop": _share(each for score in stated for each in score.covered),
        "Ms in its interval, by session": _share(all(score.covered) for score in stated),
        "Sessions with no interval": _share(not score.covered for score in scores),
        "Holds": _spread([score.holds for score in scores]),
        "CPU seconds": _spread([score.seconds for score in scores]),
    }
    yield from (f"{title:34}{text}" for title, text in rows.items())


def _share(cases: Iterable[object]) -> str:
    flags = [bool(each) for each in cases]
    return f"{sum(flags)} of {len(flags)} ({sum(flags) / len(flags):.1%})" if flags else "none"


def _spread(values: Sequence[float]) -> str:
    return f"median {median(values):.1f}, most {max(values):.1f}"
