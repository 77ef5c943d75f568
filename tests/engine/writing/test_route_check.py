"""Safety rule 4: whatever runs, half-written mixes included, lies in a certified box."""

from dataclasses import replace

import pytest

from gateway.methods.requests import Findings, Observe, Tune
from gateway.tuning.robust.certificate import certify
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.route import Hop
from gateway.tuning.settings import Box, Parameter
from tests.support.rig import FLOW, route_to, scripted
from tests.support.sites import small_site


def wilder(settings):
    return settings.with_values([(Parameter("kp", 0, 0), 5.0)])


FORGERIES = {
    "other settings": lambda r: replace(r, hops=(Hop(wilder(r.target), r.hops[0].certificate),)),
    "the end point only": lambda r: replace(r, hops=(Hop(r.target, r.proof),)),
    "too little margin": lambda r: replace(r, proof=certify(FLOW, Box.around(r.target), 0.1)),
    "a stretched box": lambda r: replace(
        r, hops=(Hop(r.target, replace(c := r.hops[0].certificate, box=Box(c.box.low, wilder(c.box.high)))),)
    ),
    "a false excuse": lambda r: replace(r, hops=(Hop(r.target, r.proof),), uncertified_start=True),
}


@pytest.mark.parametrize("forgery", FORGERIES)
@pytest.mark.parametrize("proposed", [False, True])
async def test_uncertified_settings_are_neither_tried_nor_proposed(rigs, monkeypatch, forgery, proposed):
    def cheat(task):
        action = Tune(FORGERIES[forgery]((yield from route_to(task))))
        if proposed:
            return Findings((action,))
        return (yield action)

    rig = rigs()
    assert "settings refused" in (await rig.run(method=scripted(monkeypatch, cheat)))["reason"]
    assert rig.port.writes == []


async def test_gain_and_reset_time_are_written_in_the_safe_order_both_ways(rigs, monkeypatch):
    """From Ti = 0.3 to Ti = 2.5: raising the gain first would run an unstable ki of 4."""

    def retune(task):
        yield Tune((yield from route_to(task, kp=1.2, ki=0.48)))
        yield Observe(5)

    data = small_site()
    data["unit"][0]["loop"][0]["form"] = {"structure": "ideal"}
    data["unit"][0]["simulator"] |= {"kp": [0.06], "ki": [0.2]}
    rig, margins = rigs(data), []

    async def look(signal, value, send):
        await send(signal, value)
        margins.append(disk_margin(FLOW, rig.gateway.units["rig"].settings(rig.held())))

    rig.port.on_write = look
    assert (await rig.run(method=scripted(monkeypatch, retune)))["outcome"] == "unchanged"
    assert len(margins) >= 4 and min(margins) > 0.5
    assert rig.held() == rig.original
