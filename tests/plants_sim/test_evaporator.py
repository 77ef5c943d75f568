from pathlib import Path

import numpy as np
import pytest

from gateway.site.loading import locate, read_toml
from tests.plants_sim.rig import Rig

LOOPS = ("level", "pressure", "composition")
PVS = [f"{loop}.pv" for loop in LOOPS]
SIMC = {"dt": [0.17, 0.08, 0.05], "kp": [-3.65, -57.12, 0.53], "ki": [-0.25, -2.68, 0.11], "b": [1, 1, 1]}
BEST = {
    "dt": [0.37, 0.38, 0.23],
    "kp": [-4.55, -72.39, 0.67],
    "ki": [-0.26, -1.45, 0.15],
    "b": [0.57, 0.23, 0.96],
}


def evaporator(sample=0.2, seed=None, **simulator):
    data = read_toml(locate(Path("evaporator")))
    data["unit"][0]["sample"] = sample
    data["unit"][0]["simulator"].update(simulator)
    return Rig(data, seed)


def papers_experiment(rig):
    """NIAE and NTV of each loop."""
    loops, sample = rig.unit.loops, rig.unit.sample
    steps = [(each.setpoint_at, f"{each.name}.sp", each.setpoint_step) for each in loops]
    steps = sorted(steps + [(each.load_at, f"{each.name}.load", each.load_step) for each in loops])
    signals = [f"{loop}.{role}" for role in ("sp", "pv", "op") for loop in LOOPS]
    traces = []
    for (start, signal, size), end in zip(steps, [at for at, _, _ in steps[1:]] + [450], strict=True):
        rig[signal] += size
        traces.append(rig.run(round((end - start) / sample), *signals))
    sp, pv, op = np.hstack(traces).reshape(3, 3, -1)
    return (abs(sp - pv) / sp).sum(axis=1) * sample, abs(np.diff(op)).sum(axis=1) / [5, 400, 400]


@pytest.mark.parametrize(
    ("settings", "niae", "ntv"),
    [(SIMC, [8.21, 1.84, 19.37], [22.99, 131.04, 3.63]), (BEST, [6.40, 4.78, 15.16], [12.59, 38.22, 1.04])],
    ids=["simc", "best"],
)
def test_gives_the_papers_table_3(settings, niae, ntv):
    # The paper monitors every 0.03 min. One run's noise moves the figures by a few percent.
    measured = np.mean([papers_experiment(evaporator(0.03, seed, **settings)) for seed in range(3)], axis=0)
    assert measured[0] == pytest.approx(niae, rel=0.05)
    assert measured[1] == pytest.approx(ntv, rel=0.10)


def test_rests_without_drift_in_manual():
    rig = evaporator(mode="manual", noise=[0, 0, 0])
    assert [rig[f"{loop}.op"] for loop in LOOPS] == pytest.approx([2, 208, 194.7], rel=0.005)
    assert rig.run(5000, *PVS)[:, -1] == pytest.approx([1, 50.5, 25], abs=1e-9)


def test_measurements_are_delayed():
    rig = evaporator(mode="manual", noise=[0, 0, 0])
    rig["level.op"] += 0.2
    rig["pressure.op"] += 20
    moved = abs(rig.run(60, *PVS) - [[1], [50.5], [25]]) > 1e-9
    assert moved.argmax(axis=1) * 0.2 == pytest.approx([1, 2, 10])


def test_noise_has_the_papers_size_and_follows_the_seed():
    first, again, other = (evaporator(seed=seed, mode="manual").run(2000, *PVS) for seed in (1, 1, 2))
    assert first.std(axis=1) == pytest.approx([0.01, 0.15, 0.25], rel=0.06)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
