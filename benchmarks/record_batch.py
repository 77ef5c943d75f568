"""`tunegate fit` on made-up records, judged on the plants that made them.

python -m benchmarks.record_batch [COUNT [FIRST SEED]]
"""

import sys
from dataclasses import dataclass

import numpy as np

from benchmarks.made_up_records import KINDS, MadeUp, made_up
from gateway.app.fitting import FitRequest, FitResult, LoopRecord, fit_record
from gateway.records.reading import Record
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.model import Model
from gateway.tuning.recorded.summary import reduced
from gateway.tuning.robust.loop import is_stable


@dataclass(frozen=True)
class Score:
    kind: str
    ms: float | None = None
    """On the true plant; infinite if unstable or of the wrong sign, and None without a suggestion."""
    covered: tuple[bool, ...] = ()
    """Whether the intervals of the gain, the lag and the delay hold the plant's."""
    remark: str = ""


def fitted(made: MadeUp) -> FitResult:
    signals = np.column_stack([made.op, made.pv, *([] if made.sp is None else [made.sp])])
    stored = np.isfinite(signals).any(axis=1)
    record = Record(made.times[stored], signals[stored], ["OP", "PV", "SP"], [""] * 3, [])
    loops = LoopRecord(record, [None if made.sp is None else 2], [None])
    return fit_record(loops, FitRequest(1, 1, None, None, None, None, None))


def score(made: MadeUp) -> Score:
    try:
        result = fitted(made)
    except IdentificationError as error:
        return Score(made.kind, remark=str(error)[:70])
    (found,) = result.rows[0].summaries
    assert found
    # A plant with two lags is compared by its own three numbers, and a lag with an integrator by their slopes.
    true = reduced(made.plant, np.geomspace(1e-6, 10, 2000) / made.scan)
    gain = true.gain / true.lag if found.lag is None and not true.integrating else true.gain
    pairs = [(found.gain, gain), (found.lag, true.lag), (found.delay, true.delay)]
    covered = tuple(bool(number.low <= value <= number.high) for number, value in pairs if number)
    remark = " ".join(f"{n.value:.3g} ({n.low:.3g} to {n.high:.3g}) for {value:.3g};" for n, value in pairs if n)
    if result.suggested is None:
        return Score(made.kind, None, covered, remark)
    settings, plant = result.suggested.settings, Model.of([[made.plant]])
    s = 1j * np.geomspace(1e-5, np.pi, 4000) / settings.dt[0]
    peak = float(1 / np.abs(1 + plant.sampled_response(s, settings.dt[0]) * settings.response(s)).min())
    sound = settings.kp[0, 0] * true.gain > 0 and is_stable(plant, settings)
    return Score(made.kind, peak if sound else np.inf, covered, remark)


def main(count: int = 500, first: int = 1000) -> None:
    scores = []
    for seed in range(first, first + count):
        scores.append(each := score(made_up(seed)))
        print(seed, each.kind, each.ms and f"Ms {each.ms:.2f}", each.covered, each.remark, file=sys.stderr)
    print(f"{'Kind':16} Records Suggested Ms<=2 Unsound Covered")
    groups = {kind: [each for each in scores if each.kind == kind] for kind in KINDS}
    for name, group in (groups | {"informative": [each for each in scores if each.kind != KINDS[-1]]}).items():
        peaks = np.array([each.ms for each in group if each.ms])
        covered = [hit for each in group for hit in each.covered]
        print(
            f"{name:16} {len(group):7} {len(peaks):9} {np.sum(peaks <= 2):5} {np.sum(np.isinf(peaks)):7} "
            f"{sum(covered):4} of {len(covered)}"
        )
    for name, at in (("gain", 0), ("lag", -2), ("delay", -1)):
        hits = [each.covered[at] for each in scores if len(each.covered) > (2 if name == "lag" else 0)]
        print(f"The {name}'s interval holds the truth in {np.mean(hits):.1%} of {len(hits)}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
