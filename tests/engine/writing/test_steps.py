"""The size, the order and the timing of the steps in which a block's settings change, each rule by itself."""

import asyncio

import pytest
from pytest import approx

from gateway.engine.writing.ledger import Change
from gateway.engine.writing.restore import undo_since
from gateway.errors import AbortError, WriteFailedError
from gateway.links.port import LinkError
from gateway.tuning.settings import Box, Settings
from tests.support.bench import GAIN, MODE, OP, RESET, SP, virtual
from tests.support.block_bench import INTEGRAL, PROPORTIONAL, PV, STIFF, WEIGHT, BlockBench
from tests.support.sites import small_site

IDEAL, BAND = {"structure": "ideal"}, {"structure": "ideal", "proportional": "band"}


def values_of(bench):
    return [value for _, value in bench.plant.writes]


STEPS = {
    "up": (INTEGRAL, {}, 0, RESET, 0.2, 0.105),
    "down": (INTEGRAL, {}, 0, RESET, 0.05, 0.095),
    "in auto": (STIFF, {}, 0, RESET, 0.2, 0.105),
    "near enough": (INTEGRAL, {}, 0, RESET, 0.104, 0.104),
    "whole counts": (INTEGRAL, {}, 0.002, RESET, 0.2, 0.104),
    "whole counts down": (INTEGRAL, {}, 0.002, RESET, 0.05, 0.096),
    "at least one count": (INTEGRAL, {}, 0.01, RESET, 0.12, 0.11),
    "to zero": (PROPORTIONAL, {}, 0, WEIGHT, 0.0, 0.96),
    "from zero": (PROPORTIONAL, {"weight": 0.0}, 0, WEIGHT, 1.0, 0.04),
    "less than the search resolves": (PROPORTIONAL, {"weight": 0.0}, 0, WEIGHT, 1024.0, 1 / 16),
    "integral action off": (PROPORTIONAL | IDEAL, {"reset": 10.0}, 0, RESET, 0.0, 0.0),
    "in manual": (INTEGRAL, {"mode": 0.0}, 0, RESET, 0.2, 0.2),
    "bumpless": ({"bump": "none"}, {}, 0, RESET, 0.2, 0.2),
    "a setpoint, whatever the settings": (INTEGRAL | BAND, {"gain": 0.0}, 0, SP, 60.0, 60.0),
    "a setpoint": (STIFF, {"mode": 0.0}, 0, SP, 60.0, 60.0),
}


@pytest.mark.parametrize(("form", "values", "count", "signal", "goal", "step"), STEPS.values(), ids=STEPS)
@virtual
async def test_a_step_is_as_large_as_its_bump_allows(form, values, count, signal, goal, step):
    bench = BlockBench(form, values, count)
    start = (await bench.readings.look())[signal]
    part = bench.easing.part_of(Change(signal, start, goal))
    assert part == Change(signal, start, approx(step, rel=2e-3)) and not bench.ledger.changes


@virtual
async def test_a_step_errs_on_the_small_side_and_the_last_count_is_the_goal_itself():
    fine, coarse = BlockBench(INTEGRAL), BlockBench(INTEGRAL, count=0.01)
    for bench in (fine, coarse):
        await bench.readings.look()
    assert fine.easing.part_of(Change(RESET, 0.1, 0.2)).new < 0.105
    assert coarse.easing.part_of(Change(RESET, 0.1, 0.1100001)).new == 0.1100001


@pytest.mark.parametrize(("form", "ki", "write"), [({}, 0.0, (GAIN, 1.0)), (INTEGRAL, 1e-6, (RESET, 1.003e-6))])
@virtual
async def test_a_loop_that_is_allowed_next_to_no_bump_still_gets_there(form, ki, write):
    (loop,) = small_site()["unit"][0]["loop"]
    del loop["load_step"], loop["tags"]["load"]
    bench = BlockBench(form, {"gain": 0.0, "reset": ki}, loops=[loop])
    await bench.forwards(write)
    assert bench.plant.writes == [write]


@pytest.mark.parametrize(
    ("form", "values", "write"),
    [(STIFF, {"mode": 0.0}, (SP, 51.0)), ({"bump": "none"} | BAND, {"gain": 0.0}, (GAIN, 50.0))],
)
@virtual
async def test_a_write_that_needs_no_easing_is_not_worked_out(form, values, write):
    bench = BlockBench(form, values)
    await bench.forwards(write)
    assert bench.plant.writes == [write]


@pytest.mark.parametrize(
    ("values", "write"),
    [({"mode": 0.0, "pv": 53.0}, (RESET, 0.2)), ({"gain": 0.0, "reset": 0.0, "pv": 47.0}, (GAIN, 1.0))],
)
@virtual
async def test_a_loop_that_could_not_mend_its_error_is_not_waited_for(values, write):
    bench = BlockBench(INTEGRAL, values)
    await bench.readings.look()
    assert not await bench.easing.wait_before(*write)


@virtual
async def test_one_tag_that_seems_to_bump_is_reason_to_settle():
    bench = BlockBench({})
    await bench.readings.look()
    bench.believe(RESET, 1.0, 0.1)
    bench.easing.part_of(Change(RESET, 0.1, 0.2))
    await bench.easing.settle()
    assert bench.elapsed == 3.8


@pytest.mark.parametrize(("goal", "stops"), [(0.05, [approx(0.095, rel=1e-3)]), (0.098, [])])
@virtual
async def test_a_step_back_becomes_a_stop_on_the_ledgers_latest_way_there(goal, stops):
    bench = BlockBench(INTEGRAL)
    await bench.readings.look()
    before = [Change(RESET, goal, 0.3), Change(RESET, 0.3, goal)]
    after = [Change(GAIN, goal, 1.0), Change(RESET, 0.1, 0.1)]
    bench.ledger.changes = [*before, Change(RESET, goal, 0.1), *after]
    bench.easing.part_of(Change(RESET, 0.1, goal))
    way = [Change(RESET, old, new) for old, new in zip([goal, *stops], [*stops, 0.1], strict=True)]
    assert bench.ledger.changes == before + way + after


@pytest.mark.parametrize("mode", [0.0, 7.0, None])
@virtual
async def test_a_block_without_bumpless_transfer_is_put_back_only_when_seen_in_auto(mode):
    bench = BlockBench(STIFF)
    bench.plant[MODE] = mode
    await bench.readings.look()
    with pytest.raises(WriteFailedError, match="must be in auto"):
        bench.easing.part_of(Change(RESET, 0.1, 0.099))


@pytest.mark.parametrize(
    ("form", "count", "writes", "why"),
    [
        (STIFF, 0, [(MODE, 0.0), (RESET, 0.2)], "must be in auto"),
        (INTEGRAL, 0.02, [(SP, 51.0), (RESET, 0.4)], "0.02 from 0.1,"),
        (INTEGRAL, 0.005, [(RESET, 0.02)], "0.005 from 0.02,"),
    ],
)
@virtual
async def test_a_change_that_cannot_be_eased_is_refused_before_its_first_write(form, count, writes, why):
    bench = BlockBench(form, count=count)
    with pytest.raises(AbortError, match=why):
        await bench.forwards(*writes)
    assert not bench.plant.writes


@pytest.mark.parametrize(("form", "values"), [({"bump": "none"}, {}), (INTEGRAL, {"mode": 0.0}), ({}, {"mode": 0.0})])
@virtual
async def test_what_cannot_bump_is_written_whole_and_not_waited_for(form, values):
    bench = BlockBench(form, values)
    await bench.forwards((RESET, 0.2), (GAIN, 2.0))
    await bench.easing.settle()
    assert (values_of(bench), bench.elapsed) == ([0.2, 2], 0) and len(bench.times) == 2


@virtual
async def test_each_step_is_given_time_to_show():
    bench = BlockBench(INTEGRAL)
    await bench.forwards((RESET, 0.115))
    assert values_of(bench) == approx([0.105, 0.11025, 0.115], rel=1e-4) and bench.times == [0, 0.6, 1.2]


WAITS = {
    "absorbed": ({OP: 40.9}, 0.2, 0.6),
    "not yet absorbed": ({OP: 42.0}, 0.2, 2.6),
    "the step would absorb it": ({OP: 42.0}, 0.05, 0.6),
    "not yet absorbed, downwards": ({OP: 38.0}, 0.05, 2.6),
    "the output answers an error": ({OP: 43.0, PV: 47.0}, 0.2, 0.6),
    "a small error": ({OP: 38.1, PV: 51.9}, 0.2, 0.6),
    "a lasting error": ({OP: 37.0, PV: 53.0}, 0.2, 19.1),
    "the step would mend the error": ({OP: 37.0, PV: 53.0}, 0.05, 0.6),
    "a lasting error, downwards": ({OP: 43.0, PV: 47.0}, 0.05, 19.1),
    "a negligible step": ({OP: 37.0, PV: 53.0}, 0.1052, 0),
    "a slight step": ({}, 0.1053, 0.6),
}


@pytest.mark.parametrize(("news", "goal", "seconds"), WAITS.values(), ids=WAITS)
@virtual
async def test_a_step_waits_for_the_last_to_be_absorbed(news, goal, seconds):
    """A bump is forgotten over a quarter of a hold, and an error is borne for 2 · bump / (ki · error)."""
    bench = BlockBench(INTEGRAL)
    await bench.forwards((RESET, 0.1049))
    bench.plant |= news
    await bench.readings.look()
    assert await bench.easing.wait_before(RESET, goal - 0.0001) == bool(seconds)
    assert bench.elapsed == seconds


@pytest.mark.parametrize(
    ("values", "goal", "seconds"),
    [
        ({"reset": 0.0, "pv": 53.0}, 1.5, 15),
        ({"reset": 1.0, "pv": 53.0}, 1.5, 15),
        ({"gain": -1.0, "reset": -0.1, "pv": 47.0}, 0.5, 20),
        ({"gain": -1.0, "reset": -0.1, "pv": 53.0}, 0.5, 0),
        ({"gain": -1.0, "reset": 0.0, "pv": 47.0}, 0.5, 15),
    ],
)
@virtual
async def test_an_error_holds_up_a_first_step_for_at_least_a_hold(values, goal, seconds):
    bench = BlockBench(PROPORTIONAL, values)
    await bench.readings.look()
    await bench.easing.wait_before(WEIGHT, goal)
    assert bench.elapsed == approx(seconds, abs=0.11)


@virtual
async def test_without_a_gain_the_integral_action_says_which_way_a_bump_pushes():
    bench = BlockBench(INTEGRAL, {"gain": 0.0, "reset": -1.0, "pv": 47.0})
    await bench.readings.look()
    assert await bench.easing.wait_before(RESET, -2.0)


@pytest.mark.parametrize(
    ("goal", "pv", "seconds"),
    [(0.104, 50.39, 3.75), (0.104, 50.41, 15), (0.096, 49.59, 15), (0.1003, 50, 3.75), (0.1002, 50, 0)],
)
@virtual
async def test_the_last_bump_is_left_to_die_away(goal, pv, seconds):
    bench = BlockBench(INTEGRAL)
    await bench.forwards((RESET, goal))
    bench.plant[PV] = pv
    await bench.easing.settle()
    assert bench.elapsed == approx(seconds, abs=0.11)


@pytest.mark.parametrize("cleared_first", [True, False])
@virtual
async def test_a_bump_that_is_ruled_out_is_not_waited_for(cleared_first):
    bench = BlockBench({})
    await bench.readings.look()
    bench.believe(RESET, *((0.03, 0.001) if cleared_first else (1.0, 0.1)))
    await bench.forwards((RESET, 0.2)) if cleared_first else bench.easing.part_of(Change(RESET, 0.1, 0.2))
    bench.believe(RESET, 1.0 if cleared_first else 0.0, 0.1)
    await bench.easing.settle()
    assert bench.elapsed == 0


@pytest.mark.parametrize(
    ("belief", "goal", "times", "end"),
    [
        (None, 0.2, [0.7, 1.3], 1.3),
        (None, 0.1006, [0.7], 1.3),
        (None, 0.0994, [0.7], 1.3),
        (None, 0.1004, [0], 0),
        ((0.0, 0.6), 0.102, [0.7], 1.3),
        ((0.0, 0.4), 0.112, [0], 0),
        ((0.0, 0.4), 0.113, [0.7, 1.3], 1.3),
    ],
)
@virtual
async def test_an_undeclared_block_is_watched_while_a_bump_is_in_doubt(belief, goal, times, end):
    bench = BlockBench({})
    if belief:
        bench.believe(RESET, *belief)
    await bench.forwards((RESET, goal))
    assert (bench.times, bench.elapsed, bench.plant[RESET]) == (times, end, goal)


@virtual
async def test_an_undeclared_bump_is_found_at_the_first_step():
    bench = BlockBench({})
    bench.bump_on(RESET, lambda old, new: 40 * (new / old - 1))
    with pytest.raises(AbortError, match="bumped the output by 2,"):
        await bench.forwards((RESET, 0.2))
    assert len(bench.plant.writes) == 1


def box(kp, ki, loops=1):
    return Box.around(*(Settings.of([p] * loops, [i] * loops, [0.1] * loops) for p, i in zip(kp, ki, strict=True)))


BOTH, WIDE = [(GAIN, 1.15), (RESET, 11.5)], box((0.9, 1.2), (0.08, 0.12))
ORDERS = {
    "one box": (BOTH, [box((1, 1.1), (0.1, 0.12)), WIDE], "grgrgr"),
    "no box": (BOTH, [box((1, 1.1), (0.1, 0.12))], "gggrrr"),
    "the box lacks the corner": (BOTH, [box((0.9, 1.2), (0.08, 0.11))], "gggrrr"),
    "the box lacks the end": ([(GAIN, 1.15), (RESET, 13.0)], [box((0.9, 1.2), (0.095, 0.12))], "gggrrrrr"),
    "a box for other loops": (BOTH, [box((0.9, 1.2), (0.08, 0.12), loops=2)], "gggrrr"),
    "more to follow": ([*BOTH, (GAIN, 1.21)], [WIDE], "grgrgrg"),
    "a setpoint between": ([BOTH[0], (SP, 51.0), BOTH[1]], [WIDE], "gggsrrr"),
    "a setpoint before": ([(SP, 51.0), BOTH[0]], [WIDE], "sggg"),
    "one tag twice": ([BOTH[0], (GAIN, 1.1)], [WIDE], "gggg"),
}


@pytest.mark.parametrize(("writes", "boxes", "order"), ORDERS.values(), ids=ORDERS)
@virtual
async def test_gain_and_reset_time_go_abreast_only_within_one_box(writes, boxes, order):
    bench = BlockBench(INTEGRAL | IDEAL, {"reset": 10.0})
    await bench.forwards(*writes, boxes=boxes)
    assert "".join(signal.split(".")[-1][0] for signal, _ in bench.plant.writes) == order
    assert all(bench.plant[signal] == value for signal, value in dict(writes).items())


@virtual
async def test_a_tag_that_is_not_known_to_bump_goes_alone():
    bench = BlockBench(IDEAL, {"reset": 10.0})
    bench.believe(RESET, 1.0, 1e-4)
    await bench.forwards((GAIN, 1.1), (RESET, 10.4), boxes=[WIDE])
    assert [signal for signal, _ in bench.plant.writes] == [GAIN, GAIN, RESET]


@pytest.mark.parametrize(("reset", "size"), [("rig.heat.reset", 2), (RESET, 1)])
@virtual
async def test_tags_go_abreast_only_on_one_loop_and_in_a_box_for_the_whole_unit(reset, size):
    loops = small_site(2)["unit"][0]["loop"]
    loops[1]["form"] = INTEGRAL
    bench = BlockBench(INTEGRAL, {"weight": 0.0}, loops=loops, simulator=None)
    every = Box.around(*(Settings.of([k] * size, [k] * size, [0.1] * size, b=[k] * size) for k in (0, 2)))
    await bench.forwards((GAIN, 1.06), (reset, 0.101), boxes=[every])
    assert [signal for signal, _ in bench.plant.writes] == [GAIN, GAIN, reset]


@virtual
async def test_the_second_tag_keeps_level_with_the_first():
    bench = BlockBench(INTEGRAL | IDEAL, {"gain": 2.0, "reset": 10.0})
    await bench.forwards((GAIN, 2.4), (RESET, 12.0), boxes=[box((2, 2.4), (0.19, 0.24))])
    assert values_of(bench)[:2] == approx([2.2, 11], rel=1e-3)
    bench = BlockBench(INTEGRAL | IDEAL, {"gain": 0.5, "reset": 0.8})
    await bench.forwards((GAIN, 0.52), (RESET, 0.832), boxes=[box((0.5, 0.52), (0.6, 0.66))])
    assert values_of(bench)[0] / values_of(bench)[1] == approx(0.5 / 0.8)


@virtual
async def test_the_second_tag_stays_behind_where_it_would_leave_the_box():
    """In whole seconds, the reset time that is level with a gain of 1.05 is 11, which is too weak for the box."""
    bench = BlockBench(INTEGRAL | IDEAL, {"reset": 10.0}, count=1.0)
    await bench.forwards((GAIN, 1.09), (RESET, 11.0), boxes=[box((1, 1.1), (0.099, 0.111))])
    assert values_of(bench) == approx([1.05, 1.09, 11], rel=1e-3)


@pytest.mark.parametrize("writes", [[(GAIN, 0.0), (RESET, 0.11)], [(RESET, 0.11), (GAIN, 0.0)]])
@virtual
async def test_a_tag_that_goes_to_zero_goes_alone(writes):
    bench = BlockBench(INTEGRAL, {"weight": 0.9})
    await bench.forwards(*writes, boxes=[Box.around(*(Settings.of([k], [k], [0.1], b=[k]) for k in (0, 1)))])
    signals = [signal for signal, _ in bench.plant.writes]
    assert signals == sorted(signals, key=lambda signal: signal != writes[0][0])


@pytest.mark.parametrize(
    ("form", "writes", "judged"),
    [
        ({}, [(RESET, 0.2)], True),
        ({}, [(SP, 51.0)], False),
        ({"bump": "none"}, [(RESET, 0.2)], False),
        ({"bumpless_manual": True}, [(RESET, 0.2)], False),
    ],
)
@virtual
async def test_the_return_to_auto_is_watched_once_after_settings_went_in_in_manual(form, writes, judged):
    bench = BlockBench(form, {"mode": 0.0})
    await bench.forwards(*writes)
    for mode, seconds in ((0.0, 0), (1.0, 0.6 * judged), (1.0, 0.6 * judged)):
        await bench.easing.switch(0, mode, bench.write)
        assert (bench.plant[MODE], bench.elapsed) == (mode, seconds)


@virtual
async def test_a_jump_on_the_return_to_auto_ends_the_session():
    bench = BlockBench({}, {"mode": 0.0})
    await bench.forwards((RESET, 0.2))
    bench.bump_on(MODE, lambda *_: 11)
    with pytest.raises(AbortError, match="jumped by 11 "):
        await bench.easing.switch(0, 1.0, bench.write)


@virtual
async def test_settings_that_went_in_in_auto_are_no_reason_to_watch_a_transfer():
    bench = BlockBench({})
    await bench.forwards((RESET, 0.1001))
    await bench.easing.switch(0, 1.0, bench.write)
    assert bench.elapsed == 0


@pytest.mark.parametrize("flaky", [False, True])
@virtual
async def test_restore_gives_each_step_its_time_however_often_the_link_fails(flaky):
    bench, times = BlockBench(INTEGRAL), []
    await bench.settle((RESET, 0.115))

    def read():
        if flaky and len(bench.plant.reads) % 3 == 0:
            raise LinkError("down")

    bench.plant.on_read = read
    bench.bump_on(RESET, lambda *_: times.append(bench.elapsed) or 0)
    await bench.restore()
    assert values_of(bench) == approx([0.10925, 0.10379, 0.1], rel=1e-3) and bench.plant[RESET] == 0.1
    assert times[1] - times[0] > 0.59 < times[2] - times[1] and bench.elapsed < times[2] + 3


@virtual
async def test_an_operators_value_that_comes_between_two_steps_back_stays():
    bench = BlockBench(INTEGRAL)
    await bench.settle((RESET, 0.115))
    bench.plant.later(0.5, RESET, 0.3)
    assert (await bench.restore()).left_alone == {RESET} and len(bench.plant.writes) == 1


@virtual
async def test_an_undo_within_a_session_waits_by_sampling_until_its_bumps_are_gone():
    class Sampler:
        scans = 0

        async def keep_up(self):
            await asyncio.sleep(0)

        async def wait_scan(self):
            self.scans += 1
            await bench.pause(2)

    bench, sampler = BlockBench(INTEGRAL), Sampler()
    await bench.settle((RESET, 0.11))
    await undo_since(bench.writer, 0, sampler)
    assert (sampler.scans, bench.elapsed) == (22, 4.4)
