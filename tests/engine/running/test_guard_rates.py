"""Preflight, the guards and the form check on seeded everyday loops; see benchmarks/guards.py."""

import numpy as np
import pytest

from benchmarks.guard_loops import CONDITIONS, experiment, random_case, simulate
from benchmarks.guards import measure
from gateway.tuning.control_law import term_strengths
from gateway.tuning.settings import Settings
from gateway.tuning.trace import Trace


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.slow
def test_sound_sessions_run_and_unsound_ones_are_stopped(condition):
    tally = measure(condition, range(10))
    assert (tally.refused, tally.false_trips) == (0, [])
    assert np.median(tally.preflight_holds) < 0.6
    causes, _, errors = zip(*tally.unstable, strict=True)
    assert set(causes) == {"oscillation"} and np.median(errors) < 5
    assert np.median([holds for _, holds in tally.frozen]) < 1.5


@pytest.mark.parametrize("scans", [1, 10])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_random_moves_clear_the_true_form_and_expose_a_wrong_one(condition, scans):
    checked = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        case = random_case(rng, condition)
        if case.hold < 20 * scans:
            continue
        moves = experiment(case, 3, True, rng)[:, ::scans].repeat(scans, axis=1)
        trace = Trace(float(scans), simulate(case, [(0, case.running)], moves, rng).data[scans - 1 :: scans])
        for factors in [(1, 1), (-1, -1), (1, 60), (1, 1 / 60), (5, 5)]:
            stated = Settings.of(*(case.running * np.array(factors)[:, None]), 1.0)
            strengths = term_strengths(trace, stated, 0, np.array([0.0, 100.0]), case.hold)
            assert any(each and each.contradicts for each in strengths) == (factors != (1, 1)), (seed, factors)
        checked += 1
    assert checked
