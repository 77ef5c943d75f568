import math
from dataclasses import astuple

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.health_classes import RIGHT_VERDICT, record
from gateway.tuning.health.assessment import VERDICTS, assess
from gateway.tuning.health.controller import action, reset_time
from gateway.tuning.health.harris import harris_index

pytestmark = pytest.mark.filterwarnings("error")
TIME = np.arange(2048.0)
NOISE = np.random.default_rng(0).standard_normal((2, len(TIME)))
CYCLE = np.sin(2 * np.pi * TIME / 40)


def health_of(pv, op=40.0, auto=1.0, hold=25.0):
    signals = np.broadcast_arrays(50.0, pv, op, auto)
    return assess(*signals, step=0.5, op_limits=(0.0, 100.0), hold=hold)


def test_the_plain_measures_leave_out_bad_samples():
    health = health_of([51, 48, np.nan, 50, 53], op=[10, 12, 50, 100, 96], auto=[0, 1, 1, 1, 1])
    assert (health.samples, health.mean_abs_error, health.travel_rate) == (4, 1.5, 6.0)
    assert (health.manual_share, health.saturated_share, health.verdict) == (0.25, 0.25, "unknown")


@pytest.mark.parametrize("lost", [0.0, 0.2])
def test_a_cycle_is_timed_through_noise_and_lost_samples(lost):
    pv = np.where(np.random.default_rng(1).random(len(TIME)) < lost, np.nan, 50 + CYCLE + NOISE[0])
    health = health_of(pv, 40 - CYCLE)
    assert health.verdict == "oscillating" and health.oscillation_period == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("pole", [0.0, 0.7, 0.95])
def test_the_harris_index_of_a_first_order_error_is_as_in_theory(pole):
    error = lfilter([1], [1, -pole], np.random.default_rng(2).standard_normal(50_000))
    assert harris_index(error, hold=16) == pytest.approx(1 - pole**8, abs=0.03)


def test_manual_saturation_and_an_offset_are_told_apart():
    pv = 45 + 0.1 * NOISE[0]
    verdicts = [health_of(pv, **how).verdict for how in ({"auto": 0.0}, {"op": 100.0}, {})]
    assert verdicts == ["manual", "saturated", "sluggish"]


def test_what_happens_in_manual_is_not_held_against_the_tuning():
    auto = TIME > 800
    assert health_of(50 + np.where(auto, NOISE[0], 20 * CYCLE), auto=auto).verdict == "healthy"


@pytest.mark.parametrize(
    "pv", [[], [50.0], TIME * np.nan, TIME + np.inf, TIME * 0, TIME * 0 + 50.1, 50 + NOISE[0, :99]]
)
def test_data_that_cannot_tell_is_unknown(pv):
    health = health_of(pv)
    assert (health.verdict, health.severity, health.harris) == ("unknown", 0, None)


@pytest.mark.parametrize("hold", [0.1, 25.0, 1e9])
def test_odd_signals_give_finite_measures_without_a_warning(hold):
    odd = [TIME * 0, TIME, CYCLE, np.sign(CYCLE), TIME % 2, TIME == 900, np.exp(-TIME), np.round(NOISE[0] / 5)]
    odd += [NOISE[0] * 1e-300, NOISE[0] * 1e28, NOISE[0] * 1e300, np.where(TIME % 2, np.nan, CYCLE)]
    for pv in odd:
        for op in odd:
            health = health_of(pv, op, hold=hold)
            assert health.verdict in VERDICTS and 0 <= health.severity <= 1
            assert all(math.isfinite(value) for value in astuple(health) if isinstance(value, float))


def test_most_simulated_loops_of_every_build_are_classed_rightly():
    loops = [record(seed) for seed in range(32)]
    for build, verdict in RIGHT_VERDICT.items():
        assert np.mean([loop.health().verdict == verdict for loop in loops if loop.build == build]) > 0.5, build


@pytest.mark.slow
def test_nine_in_ten_unseen_loops_are_right_and_few_healthy_ones_are_flagged():
    pairs = [(RIGHT_VERDICT[loop.build], loop.health().verdict) for loop in map(record, range(3000, 3200))]
    assert np.mean([built == found for built, found in pairs]) >= 0.9
    assert np.mean([found != "healthy" for built, found in pairs if built == "healthy"]) <= 0.05


@pytest.mark.parametrize(("seed", "setpoint"), [(690, "cascade"), (706, "cascade"), (402, "steps"), (410, "steps")])
def test_a_loop_that_only_rings_is_not_sticky_when_its_setpoint_moves(seed, setpoint):
    loop = record(seed, setpoint, 750)
    assert loop.build == "aggressive" and loop.health().verdict != "sticky"


def test_a_valve_in_doubt_is_tested_before_any_tuning():
    loop = record(1)
    assert loop.health().verdict == "sluggish"
    doubting = (-1.0, 0.0, 0.0, 0.0, 0.0)
    health = assess(*loop.signals, step=loop.step, op_limits=(0, 100), hold=loop.hold, weights=doubting)
    assert health.verdict == "unknown" and "step the output" in health.advice and health.severity > 0


@pytest.mark.parametrize("gain", [0.5, -3.0])
def test_the_controllers_action_and_reset_time_are_read_from_its_signals(gain):
    error = lfilter([1], [1, -0.9], NOISE[0])
    op = gain * (error + np.cumsum(error) / 30)
    assert action(error, op) == np.sign(gain) and reset_time(error, op) == pytest.approx(30, rel=0.05)
