"""Many moves of a setpoint or a load are one entry, and are undone by one write."""

import pytest

from gateway.methods.requests import Mark, Move, Observe, Tune, Unwind
from tests.support.rig import route_to, scripted
from tests.support.sites import small_site

OFFSETS = (2.0, 0.0, 1.0)


def moves(count, loops=1):
    for k in range(count):
        for loop in range(loops):
            yield Move(loop, "setpoint", OFFSETS[k % 3])
            yield Move(loop, "load", OFFSETS[k % 3] / 2)
        yield Observe(3)


async def test_hundreds_of_moves_are_undone_by_one_write_for_each_signal(rigs, monkeypatch):
    rig, seen = rigs(small_site(2)), {}

    def body(task):
        mark = yield Mark()
        yield from moves(60, loops=2)
        seen.update(depth=(yield Mark()), writes=len(rig.port.writes))
        yield Unwind(mark)

    assert (await rig.run(method=scripted(monkeypatch, body)))["outcome"] == "unchanged"
    assert seen == {"depth": 4, "writes": 240} and len(rig.port.writes) == 244
    assert rig.held() == rig.original


async def test_each_mark_gets_its_own_state_back_however_often_it_is_used(rigs, monkeypatch):
    rig, seen = rigs(), []

    def body(task):
        yield Move(0, "setpoint", 0.5)
        mark = yield Mark()
        for _ in range(2):
            yield from moves(4)
            yield Mark()
            yield from moves(3)
            yield Unwind(mark)
            seen.append((rig["flow.sp"], rig["flow.load"]))

    await rig.run(method=scripted(monkeypatch, body))
    assert seen == [(50.5, 0.0)] * 2 and rig.held() == rig.original


async def test_moves_are_not_joined_across_a_change_of_settings(rigs, monkeypatch):
    depths = []

    def body(task):
        yield from moves(4)
        yield Tune((yield from route_to(task)))
        yield from moves(5)
        depths.append((yield Mark()))

    await rigs().run(method=scripted(monkeypatch, body))
    assert depths == [6]


@pytest.mark.parametrize("landed", [True, False])
@pytest.mark.parametrize("writes", range(3, 9))
async def test_a_crash_at_any_move_is_restored(rigs, monkeypatch, writes, landed):
    rig = rigs()
    await rig.crash_after(writes, method=scripted(monkeypatch, lambda task: moves(9)))
    if not landed:
        rig.plant.write(*rig.port.writes[-3])
    rig.start()
    assert (await rig.end())["left_alone"] == []
    assert rig.held() == rig.original and len(rig.port.writes) <= 2


async def test_the_operator_wins_even_with_a_value_that_the_test_has_used(rigs, monkeypatch):
    def body(task):
        yield from moves(6)
        rig["flow.sp"] = 52.0
        yield from moves(6)

    rig = rigs()
    assert (await rig.run(method=scripted(monkeypatch, body)))["left_alone"] == ["rig.flow.sp"]
    assert rig.held() == rig.original | {"rig.flow.sp": 52.0}
