"""What is expected of a write, and what is made of the output that follows it, each rule by itself."""

import asyncio
from contextlib import nullcontext

import pytest
from pytest import approx

from gateway.errors import AbortError
from tests.support.bench import GAIN, MODE, OP, RESET, SP, virtual
from tests.support.block_bench import INTEGRAL, PROPORTIONAL, PV, WEIGHT, BlockBench
from tests.support.cascades import CASCADE, cascade_site
from tests.support.sites import small_site

IDEAL = {"structure": "ideal"}
LOADED = {"reset": 10.0, "pv": 49.0, "weight": 0.9}
"""Proportional term -4, of which the error is 1 and the weight -5; integral term 44."""


@pytest.mark.parametrize(
    ("form", "parts"),
    [(INTEGRAL, (4.0, 0)), (PROPORTIONAL, (-0.4, 4.4)), ({}, (0, 3.9)), ({"bump": "none"}, (0, 0))],
)
@pytest.mark.parametrize("way", [1, -1])
@virtual
async def test_a_bump_has_a_declared_part_and_a_possible_one(form, parts, way):
    bench, gain, (declared, possible) = BlockBench(form | IDEAL, LOADED), 1 + 0.1 * way, parts
    await bench.readings.look()
    bench.believe(GAIN, 0.5, 0.25)
    watch, now = bench.watch, bench.watch.now(0)
    assert watch.parts(GAIN, gain, now) == approx((way * declared, way * possible))
    assert watch.likely(GAIN, gain, now) == approx(way * (declared + 0.5 * possible))
    assert watch.largest(GAIN, gain, now) == approx(abs(declared) + 0.75 * possible)


@pytest.mark.parametrize(
    ("share", "error_bar", "bumps"),
    [
        (0.41, 10, True),
        (0.39, 10, False),
        (0.061, 0.1, True),
        (0.059, 0.1, False),
        (-0.06, 0.01, True),
        (0.04, 0.01, False),
    ],
)
@virtual
async def test_a_block_seems_to_bump_by_a_large_share_or_a_significant_one(share, error_bar, bumps):
    for form, expected in (({}, bumps), ({"bump": "none"}, False), (PROPORTIONAL, True)):
        bench = BlockBench(form)
        bench.believe(RESET, share, error_bar)
        assert bench.watch.bumps(RESET) == expected


@virtual
async def test_a_coupling_is_taken_as_bumpless_unless_declared():
    for form, expected in (({}, False), (PROPORTIONAL, True)):
        loops = small_site(2)["unit"][0]["loop"]
        loops[0]["coupling"] = [{"error": "heat", "tags": {"gain": "ns=2;s=kp12", "reset": "ns=2;s=ki12"}}]
        bench = BlockBench(form, loops=loops, simulator=None)
        assert bench.watch.may_bump(bench.unit_io.unit.signal(0, "gain", 1)) == expected


@pytest.mark.parametrize("mode", [1.0, CASCADE])
@virtual
async def test_an_inner_loop_is_tested_only_while_its_cascade_is_open(mode):
    bench = BlockBench({"cascade": CASCADE}, {"mode": mode}, loops=cascade_site()["unit"][0]["loop"], simulator=None)
    await bench.readings.look()
    assert bench.watch.may_bump(GAIN) == (mode != CASCADE)


@virtual
async def test_settings_are_decoded_once_and_an_unreadable_one_is_as_last_known():
    bench = BlockBench({})
    before = bench.watch.settings(await bench.readings.look())
    bench.plant[GAIN] = None
    assert bench.watch.settings(await bench.readings.look()) is before


@virtual
async def test_the_history_begins_when_the_loop_was_last_closed_and_has_no_twins():
    bench = BlockBench({})
    for mode, seconds, pv in [(1, 0, 41), (0, 0.1, 42), (1, 0.1, 43), (1, 0.06, 44), (1, 0.06, 45), (1, 0.04, 46)]:
        bench.plant |= {MODE: mode, PV: pv}
        await asyncio.sleep(seconds)
        await bench.readings.look()
    assert [each.pv[0] for each in bench.watch.history(0)] == [43, 44, 46]


@virtual
async def test_the_history_of_a_slowly_sampled_unit_keeps_each_scan():
    bench = BlockBench({}, sample=0.5)
    for _ in range(3):
        await asyncio.sleep(0.11)
        await bench.readings.look()
    assert len(bench.watch.history(0)) == 3


@pytest.mark.parametrize(
    ("unit", "moves", "seconds"),
    [({}, [], 0.6), ({}, [1, 2, 7], 0.8), ({}, [1, 20], 1.8), ({"paced": True}, [1, 2, 7], 0.1)],
)
@virtual
async def test_a_bump_shows_after_a_period_two_scans_and_the_outputs_longest_pause(unit, moves, seconds):
    bench = BlockBench({}, **unit)
    for k in range(21):
        bench.plant[OP] += k in moves
        await bench.pause()
    assert bench.watch.time_to_show(0) == approx(seconds)


@pytest.mark.parametrize("step", [1, -1])
@virtual
async def test_nothing_is_judged_until_a_setpoints_kick_has_passed(step):
    bench = BlockBench({})
    await bench.pause(10)
    bench.plant[SP] += step
    for looks, ready in ((12, False), (2, True)):
        await bench.pause(looks)
        assert bench.watch.can_judge(0) == ready


async def judged(bench, signal, value, bump, declared=0.0, possible=2.0, before=8, after=1):
    await bench.pause(before)
    history = bench.watch.history(0)
    bench.bump_on(signal, lambda *_: bump)
    await bench.writer.change(signal, value)
    await bench.pause(after)
    bench.watch.judge(signal, history, declared, possible)
    return bench.watch.evidence(signal)


@pytest.mark.parametrize(
    ("op", "bump", "looks"),
    [(100.0, -3, {}), (0.0, 3, {}), (97.0, 3, {}), (40.0, 3, {"before": 1}), (40.0, 0, {"after": 0})],
)
@virtual
async def test_an_output_at_its_limit_or_too_few_readings_show_nothing(op, bump, looks):
    assert await judged(BlockBench({}, {"op": op}), RESET, 0.105, bump, **looks) == (0, 0)


@pytest.mark.parametrize(("value", "declared"), [(1.1, 0.0), (0.9, 0.3)])
@virtual
async def test_what_a_step_shows_is_stored_with_its_error_bar(value, declared):
    """The bar is the gain's change times the error, a count of the output, and 1/500 of the allowed bump."""
    bench = BlockBench({}, {"pv": 49.0, "reset": 0.0})
    bench.plant.rounding = lambda signal, usual=bench.plant.rounding: type(usual(signal))(step=0.05 * (signal == OP))
    bench.believe(RESET, 0.0, 1.0)
    evidence = await judged(bench, GAIN, value, 0.5, declared)
    assert (evidence.share, evidence.weight) == approx(((0.5 - declared) / 2, (2 / (0.1 + 0.05 + 0.004)) ** 2))
    assert bench.store.sessions.get(bench.journal.id).result["bumps"].keys() == {GAIN, RESET}


VERDICTS = {
    "harmless": (RESET, 10.5, 0.59, 0, None),
    "not harmless": (RESET, 10.5, 0.61, 0, "integral"),
    "declared": (RESET, 10.5, 2.0, 1.9, None),
    "rescaled": (GAIN, 1.1, 4.0, 0, "integral"),
    "nearer to rescaled": (GAIN, 1.1, 1.85, 0, "integral"),
    "nearer to not rescaled": (GAIN, 1.1, 1.75, 0, "proportional"),
    "the other way": (GAIN, 0.9, -1.85, 0, "integral"),
    "the other way, not rescaled": (GAIN, 0.9, -1.75, 0, "proportional"),
    "a weight": (WEIGHT, 0.88, -1.0, 0, "proportional"),
}


@pytest.mark.parametrize(("signal", "value", "bump", "declared", "kind"), VERDICTS.values(), ids=VERDICTS)
@virtual
async def test_an_undeclared_bump_names_its_kind(signal, value, bump, declared, kind):
    bench = BlockBench(IDEAL, LOADED | {"pv": 49.0 if signal == GAIN else 50.0})
    integrate(bench)
    with pytest.raises(AbortError, match=f'bump = "{kind}"') if kind else nullcontext():
        await judged(bench, signal, value, bump, declared)


@virtual
async def test_a_bump_with_no_change_of_the_integral_gain_is_not_blamed_on_it():
    with pytest.raises(AbortError, match='"proportional"'):
        await judged(BlockBench({}), GAIN, 1.1, 1.0)


def integrate(bench):
    """Lets the output follow the integral law from one reading to the next."""

    def scan():
        plant, reads = bench.plant, bench.plant.reads[-2:]
        plant[OP] += plant[GAIN] / plant[RESET] * (plant[SP] - plant[PV]) * (reads[-1] - reads[0])

    bench.plant.on_read = scan


@pytest.mark.parametrize(("bump", "certain"), [(1.2, False), (1.3, True)])
@virtual
async def test_a_bump_within_its_error_bar_ends_nothing(bump, certain):
    bench = BlockBench({}, {"pv": 40.0, "reset": 0.0})
    with pytest.raises(AbortError, match='"proportional"') if certain else nullcontext():
        await judged(bench, GAIN, 1.1, bump)


@pytest.mark.parametrize(("jump", "lawful"), [(20.7, True), (20.9, False), (-20.9, False)])
@pytest.mark.parametrize("sign", [1, -1])
@virtual
async def test_the_output_may_move_by_the_law_and_a_relays_swing_on_the_return_to_auto(jump, lawful, sign):
    """1.35 · (kp + ki · 10 s) · (3 + 1) + 2 · 5 is 20.8."""
    bench = BlockBench({}, {"pv": 47.0, "gain": sign, "reset": 0.1 * sign})
    await bench.readings.look()
    before = bench.watch.now(0)
    await asyncio.sleep(10)
    bench.plant |= {PV: 51.0, OP: 40 + jump}
    await bench.readings.look()
    with nullcontext() if lawful else pytest.raises(AbortError, match="jumped"):
        bench.watch.judge_transfer(0, before)
