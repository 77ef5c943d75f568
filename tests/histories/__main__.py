"""python -m tests.histories [--first-seed N] [--runs N]: faults on a virtual clock. One run tells its story."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

from gateway.app.log_setup import configure_logging
from tests.histories.cascades import CascadeHistory
from tests.histories.history import History, run_history


def run_seed(seed):
    """Every fifth is on a cascade."""
    return run_history(seed, CascadeHistory if seed % 5 == 4 else History)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    seeds, failed, writes, alarms = range(arguments.first_seed, arguments.first_seed + arguments.runs), 0, 0, 0
    with ProcessPoolExecutor(arguments.workers, initializer=configure_logging, initargs=("critical",)) as pool:
        for seed, outcome in zip(seeds, pool.map(run_seed, seeds, chunksize=20), strict=True):
            failed, writes, alarms = failed + bool(outcome.problems), writes + outcome.writes, alarms + outcome.alarmed
            if len(seeds) == 1:
                print(*outcome.story, sep="\n")
            if outcome.problems:
                print(f"seed {seed}: {'; '.join(outcome.problems)}", flush=True)
    print(f"{len(seeds)} histories with {writes} writes: {failed} failed, and {alarms} ended in an alarm.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
