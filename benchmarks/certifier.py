"""The μ bound beside slycot's `ab13md`, and certified boxes beside the truly stable ones.

python -m benchmarks.certifier
"""

import time

import numpy as np
from slycot import ab13md

from benchmarks.random_cases import random_case
from benchmarks.sessions import on_two_cores
from gateway.tuning.robust import mu
from gateway.tuning.robust.certificate import certify
from gateway.tuning.robust.uncertainty import UncertainLoop
from gateway.tuning.settings import Settings
from tests.support.boxes import check_random_box, random_width_shares
from tests.support.plants import scaled_box

FREQUENCIES = 60
BOXES = 500


def beside_slycot() -> None:
    case = random_case(7)
    running = Settings.of([loop.kp for loop in case.loops], [loop.ki for loop in case.loops], case.scan)
    box = scaled_box(running, 1.2)
    blocks = UncertainLoop(case.model(), box, 0.4)
    frequencies = np.geomspace(0.1 / case.hold, 1 / case.scan, FREQUENCIES)
    # slycot is given the matrices free of their units, which it does not remove by itself.
    matrices, _ = mu.balanced(blocks.matrices(1j * frequencies, frequencies))
    certify(case.model(), box, 0.4)
    mu.sweep(matrices[:2], blocks.real)
    marks = [time.process_time()]
    ours = mu.sweep(matrices, blocks.real)
    marks.append(time.process_time())
    theirs = [ab13md(each, np.ones(len(each), int), np.where(blocks.real, 1, 2))[0] for each in matrices]
    marks.append(time.process_time())
    certify(case.model(), box, 0.4)
    own, peer, whole = np.diff([*marks, time.process_time()])
    gaps = ours / theirs - 1
    print(f"{len(blocks.real)} blocks, {FREQUENCIES} frequencies: ours {own:.3f} s, ab13md {peer:.1f} s")
    print(
        f"Our bound is {gaps.min():+.2%} to {gaps.max():+.2%} from ab13md's. A whole certificate takes {whole:.2f} s."
    )


def main() -> None:
    beside_slycot()
    # Each check raises if a corner or a sample of its certified box is unstable.
    checked = seed = 0
    while checked < BOXES:
        checked += sum(on_two_cores(check_random_box, range(1000 + seed, 1100 + seed)))
        seed += 100
    print(f"{checked} boxes, each grown until it only just certifies: no unstable corner or sample.")
    least, tenth, median = np.percentile(shares := random_width_shares(100), [0, 10, 50])
    print(f"Stable width, {len(shares)} plants: median {median:.0%}, 10th percentile {tenth:.0%}, least {least:.0%}")


if __name__ == "__main__":
    main()
