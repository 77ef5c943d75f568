"""Strikes real sessions with seeded faults, and checks what each leaves behind."""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from gateway.app.log_setup import configure_logging
from tests.chaos.campaign import campaign
from tests.chaos.scripts import FAULTS


async def report(folder, seeds, verbose):
    """Returns how many runs failed."""
    results, started = [], time.monotonic()
    async for result in campaign(folder, seeds):
        results.append(result)
        if result.problems:
            print(f"FAILED {result.script}: {'; '.join(result.problems)}", flush=True)
        elif result.state == "aborted" and not result.fired and result.script.strikes[0].kind != "stop":
            print(f"note {result.script}: aborted before any fault fired: {result.reason}", flush=True)
        elif result.alarms:
            print(f"alarm {result.script}: {', '.join(result.alarms)}", flush=True)
        elif verbose:
            print(f"ok {result.script}: {result.state}; {result.reason or 'no complaint'}", flush=True)
    planned = Counter(strike.kind for result in results for strike in result.script.strikes)
    fired = Counter(kind for result in results for kind in result.fired)
    print(f"\n{'fault':<20} planned  fired")
    for kind in dict.fromkeys(FAULTS):
        print(f"{kind:<20} {planned[kind]:>7} {fired[kind]:>6}")
    outcomes = Counter(result.state for result in results).most_common()
    print("\noutcomes: " + ", ".join(f"{count} {state}" for state, count in outcomes))
    print(f"ended with an alarm: {sum(bool(result.alarms) for result in results)}")
    failed, struck = sum(bool(result.problems) for result in results), sum(bool(result.fired) for result in results)
    print(f"{len(results)} runs in {time.monotonic() - started:.0f} s; a fault fired in {struck}; {failed} failed")
    return failed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print the runs that pass too")
    options = parser.parse_args()
    if options.runs < 1 or options.first_seed < 0:
        parser.error("--runs must be 1 or more, and --first-seed 0 or more")
    configure_logging("error")
    folder = Path(tempfile.mkdtemp(prefix="tunegate-chaos-"))
    if asyncio.run(report(folder, range(options.first_seed, options.first_seed + options.runs), options.verbose)):
        sys.exit(f"The daemon's logs and state are in {folder}")
    shutil.rmtree(folder)


main()
