import numpy as np
import pytest

from benchmarks.made_up_records import KINDS, made_up
from gateway.tuning.recorded.moves import find_moves
from gateway.tuning.recorded.outages import find_outages
from gateway.tuning.recorded.signals import Evenly
from gateway.tuning.recorded.stretches import find_stretches


def records(kind, count=5):
    return [made_up(KINDS.index(kind) + len(KINDS) * k) for k in range(count)]


def moves(made, **known):
    return find_moves(made.op, made.pv, np.ones(len(made.op), bool), **known).sizes


@pytest.mark.parametrize("kind", ["steps", "sine", "hidden setpoint"])
def test_outside_moves_are_told_from_the_signals_alone(kind):
    assert all(moves(made).any() for made in records(kind))


def test_feedback_at_a_fixed_setpoint_is_no_move_whatever_the_mode_column_says():
    for made in records("fixed setpoint"):
        fixed = np.full(len(made.op), 50.0)
        assert not moves(made, sp=fixed).any()
        assert not moves(made, sp=fixed, auto=fixed < 0).any()


def test_dropouts_and_shutdowns_are_found_and_a_sound_record_has_none():
    for made in records("dropout"):
        zeros = np.flatnonzero(made.pv == 0)
        assert find_outages(made.op, made.pv) == [(zeros[0], zeros[-1] + 1, "dropout")]
    for made in records("shutdown", 2):
        ((start, end, cause),) = find_outages(made.op, made.pv)
        assert cause == "shutdown" and made.op[:start].all() and made.op[end:].all()
    assert not any(find_outages(made.op, made.pv) for made in records("steps") + records("setpoint"))


def test_stretches_surround_the_large_moves_and_stop_at_an_outage():
    sizes, usable = np.zeros((1, 10_000)), np.ones(10_000, bool)
    sizes[0, [1000, 1100, 5000, 8000]], usable[5200:6000] = (3, 2, 3, 0.01), False
    assert find_stretches(sizes, usable, 300) == [(900, 1400), (4900, 5200)]


@pytest.mark.parametrize(
    ("stored", "halfway"),
    [({0: 40, 99: 40, 100: 44, 120: 46, 160: 45, 300: 45.02}, 45), ({0: 40, 100: 44, 120: 46, 125: 48, 300: 45}, 44)],
)
def test_a_swinging_door_is_read_as_lines_and_a_deadband_as_steps(stored, halfway):
    times, op = np.arange(301.0), np.full(301, np.nan)
    op[list(stored)] = list(stored.values())
    read = Evenly.of(times, op[None], np.sin(times)[None], [None], [None]).ops[0]
    assert (read[50], read[110]) == pytest.approx((40, halfway))
