"""The bench with blocks that may bump."""

import asyncio

from gateway.engine.writing.bump_watch import BumpWatch
from gateway.engine.writing.easing import Easing
from gateway.engine.writing.writer import Grant
from gateway.tuning.rounding import Rounding
from tests.support.bench import Bench
from tests.support.cascades import CASCADE, cascade_site
from tests.support.sites import small_site

PV, WEIGHT = "rig.flow.pv", "rig.flow.weight"
INTEGRAL, PROPORTIONAL = {"bump": "integral"}, {"bump": "proportional"}
STIFF = INTEGRAL | {"bumpless_manual": False}
REST = {"pv": 50.0, "sp": 50.0, "op": 40.0, "mode": 1.0, "gain": 1.0, "reset": 0.1, "weight": 1.0, "period": 0.1}


class BlockBench(Bench):
    """Each loop rests at 50, with an output of 40, kp = 1 and ki = 0.1. So it may be bumped by 2, up to an error of 2.

    Nothing moves unless the test moves it. `values` are by the first loop's role, and `count` is its reset tag's step.
    """

    def __init__(self, form, values=(), count=0.0, loops=None, **unit):
        loops = loops or small_site()["unit"][0]["loop"]
        loops[0]["form"] = form
        super().__init__(loop=loops, **unit)
        self.plant |= {f"rig.{loop['name']}.{role}": value for loop in loops for role, value in REST.items()}
        self.plant |= {f"rig.flow.{role}": value for role, value in dict(values).items()}
        self.plant.rounding = lambda signal: Rounding(step=count if signal == "rig.flow.reset" else 0.0)
        self.start(Grant("olga", "abc", dict.fromkeys(self.plant, (-1000.0, 1000.0))))
        self.ledger.known = {signal: self.plant[signal] for signal in self.unit_io.still(self.plant)}
        self.easing, self.watch, self.times = Easing(self.writer, self.pause), BumpWatch(self.writer), []

    async def pause(self, times=1):
        for _ in range(times):
            await asyncio.sleep(0.1)
            await self.readings.look()

    async def write(self, signal, value):
        self.times.append(self.elapsed)
        await self.writer.change(signal, value)

    async def forwards(self, *writes, boxes=()):
        await self.readings.look()
        await self.easing.forwards(writes, boxes, self.write)

    def believe(self, signal, share, error_bar):
        """As if earlier steps had shown this share of a positional block's bump."""
        self.journal.result.bumps = self.journal.result.bumps | {signal: (error_bar**-2, share * error_bar**-2)}

    def bump_on(self, signal, size):
        """Each write to the signal moves the output by `size(old, new)`."""

        def store(value):
            self.plant["rig.flow.op"] += size(self.plant[signal], value)
            self.plant[signal] = value

        self.plant.on_write[signal] = store


def cascade_bench():
    return BlockBench({"cascade": CASCADE}, {"mode": CASCADE}, loops=cascade_site()["unit"][0]["loop"], simulator=None)
