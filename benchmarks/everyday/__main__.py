"""Rehearses `guided` on seeded everyday plants, and scores each session on the true plant."""

import argparse
import itertools
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import tomli_w
from threadpoolctl import threadpool_limits

from benchmarks.everyday.cases import SETS, case_of
from benchmarks.everyday.report import HEADER, line, summary
from benchmarks.everyday.scoring import SessionScore, run_session


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.everyday", description=__doc__)
    parser.add_argument("--set", choices=SETS, default="listed")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=60, help="sessions to run, of the seeds that pass the filters")
    for label in ("family", "start", "condition"):
        parser.add_argument(f"--{label}", nargs="+", help="only these")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--failures", action="store_true", help="print only the sessions that have a fault")
    parser.add_argument("--site", type=int, metavar="SEED", help="print this seed's site file, and run nothing")
    arguments = parser.parse_args()
    for label, known in zip(("family", "start", "condition"), SETS[arguments.set], strict=True):
        if unknown := set(getattr(arguments, label) or ()) - set(known):
            parser.error(f"--{label}: {min(unknown)!r} is not one of: {', '.join(known)}")
    if min(arguments.count, arguments.workers) < 1 or min(arguments.first, arguments.site or 0) < 0:
        parser.error("--count and --workers must be at least 1, and a seed at least 0")
    return arguments


def chosen_seeds(arguments: argparse.Namespace) -> list[int]:
    filters = (arguments.family, arguments.start, arguments.condition)

    def passes(seed: int) -> bool:
        labels = SETS[arguments.set].labels(seed)
        return all(not wanted or label in wanted for label, wanted in zip(labels, filters, strict=True))

    return list(itertools.islice(filter(passes, itertools.count(arguments.first)), arguments.count))


def sessions(batch: str, seeds: list[int], workers: int) -> Iterator[SessionScore]:
    if workers == 1:
        yield from map(partial(run_session, batch), seeds)
        return
    with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        yield from pool.map(partial(run_session, batch), seeds)


def print_site(batch: str, seed: int) -> None:
    case = case_of(batch, seed)
    print(f"# {case.family}, {case.start}, {case.condition}. Rehearse it with --seed {seed}.")
    for name, pi in (("Running", case.running), ("Best", case.best)):
        values = {"kp": pi.kp, "ki": pi.ki, "Ms": case.loop.figures(pi).ms}
        print(f"# {name}:", "; ".join(f"{key} {', '.join(f'{x:.3g}' for x in each)}" for key, each in values.items()))
    print(tomli_w.dumps(case.site_file()), end="")


def main() -> None:
    arguments = parse_arguments()
    threadpool_limits(1)
    if arguments.site is not None:
        print_site(arguments.set, arguments.site)
        return
    print(HEADER)
    scores = []
    for score in sessions(arguments.set, chosen_seeds(arguments), arguments.workers):
        scores.append(score)
        if score.faults or not arguments.failures:
            print(line(score), flush=True)
    print("", *summary(scores), sep="\n")


if __name__ == "__main__":
    main()
