"""Claiming and releasing a unit, each rule by itself."""

import asyncio

import pytest

from gateway.engine.clocks import COUNTER_WRAP
from gateway.errors import AbortError
from gateway.links.port import LinkError
from tests.support.bench import (
    HEARTBEAT,
    OWNER,
    Bench,
    raising,
    virtual,
)


@pytest.mark.parametrize(("pick", "token"), [(lambda n: 0, 1), (lambda n: n - 1, COUNTER_WRAP - 1)])
@virtual
async def test_a_claim_beats_until_it_is_released(monkeypatch, pick, token):
    monkeypatch.setattr("secrets.randbelow", pick)
    bench, armed = Bench(watchdog=5), []
    await bench.handshake.claim()
    assert bench.ledger.armed and bench.stored.token == token and bench.elapsed == 0.2
    bench.plant.on_write[HEARTBEAT] = raising(LinkError("down"))
    bench.plant.on_write[OWNER] = lambda value: (armed.append(bench.stored.armed), bench.plant.update({OWNER: value}))
    bench.journal.save()
    await asyncio.sleep(2)
    await bench.restore()
    await asyncio.sleep(5)
    assert bench.plant.writes == [(OWNER, token), (HEARTBEAT, 1), (HEARTBEAT, 2), (HEARTBEAT, 3), (OWNER, 0)]
    assert armed == [False] and bench.stored.token == 0 and len(bench.events("counter_started")) == 1
    intents = [(each["old"], each["new"], each.get("restore")) for each in bench.events("write_intent")]
    assert intents == [(0, token, None), (token, 0, True)]


@virtual
async def test_a_unit_without_a_watchdog_is_neither_claimed_nor_released():
    bench = Bench()
    await bench.handshake.claim()
    await bench.handshake.release()
    assert not bench.plant.reads and not bench.plant.writes


@pytest.mark.parametrize(("after", "why"), [(0, "holds the unit"), (0.1, "at the same moment")])
@virtual
async def test_a_rivals_token_stays(after, why):
    bench = Bench(watchdog=5)
    bench.plant.later(after, OWNER, 0.5)
    await asyncio.sleep(0.01)
    with pytest.raises(AbortError, match=why):
        await bench.handshake.claim()
    await bench.restore()
    assert bench.plant[OWNER] == 0.5
