"""The CPU time of a what-if answer, beside that of the session's own search; and how the check of the model judges.

python -m benchmarks.what_if
"""

import asyncio
import shutil
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Awaitable
from pathlib import Path
from typing import Any

import numpy as np

from gateway.app.log_setup import configure_logging
from gateway.methods.what_if.question import Question
from gateway.site.loading import bundled_folder
from gateway.web.what_if.view import view_of
from tests.support.rig import Rig
from tests.support.sites import small_site

SEEDS = 10
WANDER = 0.2
"""In output units. It moves the open loop's PV by a fifth of the setpoint step."""


async def cpu_time(work: Awaitable[Any]) -> float:
    started = time.process_time()
    await work
    return time.process_time() - started


async def answers(label: str, data: dict[str, Any]) -> None:
    rig, unit = Rig(data, None), data["unit"][0]["name"]
    tuning = await cpu_time(rig.run(unit=unit))
    await rig.accept()
    record, typed = rig.gateway.record(1), f"{data['unit'][0]['loop'][0]['name']}.gain"

    async def ask(**question: Any) -> Any:
        return view_of(await rig.gateway.what_if.explore(record, "vera", Question(**question)), record.plan)

    first, gain = await cpu_time(ask()), float((await ask())["loops"][0]["fields"][0]["value"])
    kinds = {
        "style": [{"style": style} for style in ("gentle", "balanced", "tight")],
        "slider": [{"speed": speed} for speed in (0.5, 0.8, 1.2)],
        "typed": [{"settings": {typed: gain * factor}} for factor in (0.7, 0.8, 0.9)],
    }
    print(f"{label}: the session took {tuning:.1f} s of CPU, and the first answer {first:.2f} s")
    for kind, questions in kinds.items():
        times = [await cpu_time(ask(**each)) for each in questions]
        print(f"  {kind:7} median {np.median(times):.3f} s, at most {max(times):.3f} s")
    request = {"session": 1, "speed": 0.8}
    planning, done = await cpu_time(rig.plan(unit, test=request)), await rig.run(unit=unit, test=request)
    share = done["plant_time"] / record.result.plant_time
    print(f"  planning a test {planning:.2f} s; it took {share:.0%} of the session's plant time: {done['state']}")
    await rig.close()


def wandering(seed: int, gain: float = 2.0, delay: float = 0.5) -> dict[str, Any]:
    data = small_site(seed=seed, noise=0.03)
    data["connection"]["opcua"]["url"] = "opc.tcp://127.0.0.1:4840"
    data["unit"][0]["simulator"]["disturbance"] = [WANDER]
    data["unit"][0]["simulator"]["element"][0] |= {"gain": gain, "delay": delay}
    return data


async def checks(folder: Path) -> None:
    rig = Rig(wandering(0), folder / "tuned")
    await rig.run()
    await rig.close()
    changes = {"unchanged": {}, "gain × 1.5": {"gain": 3.0}, "gain × 0.5": {"gain": 1.0}, "delay × 2": {"delay": 1.0}}
    for label, change in changes.items():
        endings = Counter[str]()
        for seed in range(1, SEEDS + 1):
            rig = Rig(wandering(seed, **change), shutil.copytree(folder / "tuned", folder / f"{label} {seed}"))
            done = await rig.run(seed=seed, test={"session": 1})
            endings[(done["reason"] or done["state"]).split(":")[0]] += 1
            await rig.close()
        print(f"{label}: {dict(endings)}")


async def main() -> None:
    configure_logging("error")
    await answers("One loop", small_site())
    with tempfile.TemporaryDirectory() as folder:
        await checks(Path(folder))
    bank = tomllib.loads((bundled_folder() / "flotation.toml").read_text())
    # Computing in line would starve the heartbeat.
    for role in ("heartbeat", "owner"):
        bank["unit"][0]["tags"].pop(role, None)
    bank["unit"][0].setdefault("guards", {})["allow_manual_without_watchdog"] = True
    await answers("Six cells", bank)


if __name__ == "__main__":
    asyncio.run(main())
