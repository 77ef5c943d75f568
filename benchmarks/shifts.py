"""What it costs to tune in several sessions, and how well a changed plant is told from an unchanged one.

python -m benchmarks.shifts evaporator|everyday [--seeds N]
"""

import argparse
import asyncio
from collections.abc import Sequence
from pathlib import Path

from benchmarks.everyday.cases import case_of
from benchmarks.truth import TrueCost
from gateway.app.log_setup import configure_logging
from gateway.app.rehearsal import ACTOR, for_rehearsal
from gateway.app.simulation.site import SimulatedSite
from gateway.engine.documents import Session
from gateway.engine.planning.drafting import Options
from gateway.engine.running.workers import InlineWorker
from gateway.engine.service import Gateway
from gateway.errors import RefusedError
from gateway.site.cases import load_site_or_case
from gateway.site.loading import parse_site
from gateway.site.schema import Site
from gateway.store.store import Store

NIGHT_HOLDS = 10
SHIFT = 480.0
"""Minutes."""
STRIDE = 5
"""Through the everyday cases, so that a few of them cover all families and conditions."""


async def in_parts(site: Site, seed: int, stops: Sequence[float | None], gain: float = 1.0) -> list[Session]:
    """Sessions until one proposes, each stopped after its plant time. After the first, the gain is times `gain`."""
    site = for_rehearsal(site, None)
    unit, plant, sessions = site.units[0], SimulatedSite(site, seed), []
    gateway = Gateway(site, Store(None), {unit.connection: plant.port()}, InlineWorker)
    for stop in stops:
        session = await gateway.plan(unit.name, ACTOR, Options(seed=seed))
        await gateway.approve(session, ACTOR, gateway.record(session).plan_hash, automatic=True)

        def stop_when_due(signal: str, _: float, stop: float | None = stop, session: int = session) -> None:
            job = gateway.jobs[unit.name]
            if stop and job.plant_time >= stop and not job.stop.is_set():
                gateway.stop(session, ACTOR)

        plant.on_write = stop_when_due
        await gateway.finished(session)
        sessions.append(gateway.describe(session))
        if sessions[-1].outcome == "proposed":
            break
        for loop in unit.loops if gain != 1 and len(sessions) == 1 else ():
            plant.inject(unit.name, "gain_change", signal=f"{loop.name}.op", value=gain)
        plant.advance(unit.name, round(NIGHT_HOLDS * unit.hold / unit.scan_time))
    return sessions


def set_aside(sessions: Sequence[Session]) -> bool:
    return any("set aside" in note for each in sessions for note in each.notes)


def evaporator(seed: int) -> None:
    site = load_site_or_case(Path("evaporator"))
    unit = site.units[0]
    limited = unit.model_copy(update={"tuning": unit.tuning.model_copy(update={"max_time": SHIFT})})
    whole = asyncio.run(in_parts(site, seed, [None]))
    third, cost = whole[0].plant_time / 3, TrueCost(site, whole[0].baseline.settings())
    courses = {
        "unbroken": whole,
        "8 h parts": asyncio.run(in_parts(site.model_copy(update={"units": (limited,)}), seed, [None] * 3)),
        "stopped twice": asyncio.run(in_parts(site, seed, [third, third, None])),
    }
    for name, parts in courses.items():
        hours = " + ".join(f"{each.plant_time / 60:.1f}" for each in parts)
        fall, total = 1 - cost(parts[-1].proposal.settings()), sum(each.plant_time for each in parts) / 60
        print(
            f"{seed} {name:14} fall {fall:5.1%} in {total:4.1f} h ({hours}), set aside: {set_aside(parts)}", flush=True
        )
    print(f"{seed} gain doubled, set aside: {set_aside(asyncio.run(in_parts(site, seed, [third, third], 2.0)))}")


def everyday(seed: int) -> None:
    """The second session is stopped too, so this is the verdict of its first one or two checks."""
    case = case_of("listed", STRIDE * seed)
    site = parse_site(case.site_file(), Path("site.toml"))
    stop = max(2.4 * case.hold, 170 * site.units[0].sample)
    verdicts = []
    for gain in (1.0, 2.0):
        try:
            last = asyncio.run(in_parts(site, seed, [stop, 1.3 * stop], gain))[-1]
        except RefusedError:
            verdict = "no plan"
        else:
            checked = last.plan.builds_on and last.trials and last.trials[0].cost
            verdict = "set aside" if set_aside([last]) else "kept" if checked else f"no check ({last.reason})"
        verdicts.append(f"gain x{gain:g}: {verdict:9}")
    print(f"{seed:3} {case.condition:10}", *verdicts, flush=True)


def main() -> None:
    batches = {"evaporator": evaporator, "everyday": everyday}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batch", choices=batches)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    configure_logging("error")
    for seed in range(arguments.seeds):
        batches[arguments.batch](seed)


if __name__ == "__main__":
    main()
