"""The everyday benchmark's scorer, against known answers and against the simulator."""

from dataclasses import replace

import numpy as np
import pytest
import tomli_w

from benchmarks.everyday import best, verdict
from benchmarks.everyday.cases import SETS, STEP, case_of
from benchmarks.everyday.peer import simc_from_step_tests
from benchmarks.everyday.plant import PI, Path, Plant
from benchmarks.everyday.report import line, summary
from benchmarks.everyday.response import ClosedLoop, Figures
from benchmarks.everyday.scoring import score_session
from gateway.app.simulation.units import build_unit
from gateway.site.loading import load_site
from plants_sim.points import PointKey

LAG = ClosedLoop(Plant((Path(2.0, (100.0,), 20.0),), 0.5, (0.1,)))


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(best, "CACHE", tmp_path / "cache")


def pi(kp, ki):
    return PI(np.array([kp]), np.array([ki]))


def case_with(batch, *labels):
    return case_of(batch, next(seed for seed in range(200) if SETS[batch].labels(seed) == labels))


def simulated(case, scans, stepped=None, **changes):
    """Errors and outputs, by scan and loop."""
    unit = case.site().units[0]
    plant = build_unit(unit, unit.simulator.model_copy(update=changes), "s", 1)
    if stepped:
        plant.points[stepped].write(plant.points[stepped].read() + 0.1)
    points = [plant.points[PointKey(role, i)] for role in ("sp", "pv", "op") for i in range(len(unit.loops))]
    rows = []
    for _ in range(scans):
        plant.advance(1)
        rows.append([point.read() for point in points])
    sp, pv, op = np.split(np.array(rows), 3, axis=1)
    return sp - pv, op


def test_simc_has_its_textbook_figures():
    figures = LAG.figures(pi(1.25, 0.0125))
    assert figures.ms == pytest.approx(1.59, abs=0.02)
    assert figures.setpoint == pytest.approx(2.17 * 20, rel=0.01)
    assert figures.load == pytest.approx(1 / 0.0125, rel=0.01)


@pytest.mark.parametrize("ki", [1e-3, 1e-6])
def test_a_long_tail_counts_in_full(ki):
    assert LAG.figures(pi(1.0, ki)).load == pytest.approx(1 / ki, rel=1e-3)


@pytest.mark.parametrize("gains", [(4.4, 0.001), (0.5, 0.1), (-1.0, -0.01), (1.0, -1e-6)])
def test_unstable_settings_are_found_out(gains):
    assert not LAG.figures(pi(*gains)).stable


def test_an_unstable_plant_needs_enough_gain():
    loop = ClosedLoop(Plant((Path(1.0, (-100.0,), 2.0),), 1.0, (0.1,)))
    assert [loop.figures(pi(kp, -0.001)).stable for kp in (-0.9, -5.0)] == [False, True]


@pytest.mark.parametrize(
    ("batch", "family"),
    [("coupled", "3-loops")] + [("extra", name) for name in ("underdamped", "swelling-level", "unstable")],
)
def test_errors_match_the_simulator(batch, family):
    case = case_with(batch, family, "ringing", "quiet")
    plant, figures = case.loop.plant, case.loop.figures(case.running)
    scans = round(6 * case.hold / plant.scan)
    for role, expected in (("sp", figures.setpoint), ("load", figures.load)):
        runs = [simulated(case, scans, PointKey(role, i), noise=None)[0] for i in range(plant.size)]
        assert np.abs(runs).sum(axis=(0, 1)) * plant.scan / 0.1 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("family", ["filtered", "quantised", "held"])
def test_noise_at_the_output_matches_the_simulator(family):
    case = case_with("extra", family, "good", "quiet")
    assert simulated(case, 40000)[1].std() == pytest.approx(case.loop.figures(case.running).noise[0], rel=0.1)


def test_the_pv_wanders_as_much_as_stated():
    case = case_with("listed", "flow", "sluggish", "wander30")
    assert simulated(case, 40000, noise=None)[0].std() == pytest.approx(0.3 * STEP, rel=0.1)


def test_ms_of_a_coupled_loop_is_that_with_the_others_closed():
    paths = tuple(Path(gain, (50.0,), 4.0, pv=pv, op=op) for (pv, op), gain in np.ndenumerate([[1, 0.5], [0.5, 1]]))
    both = ClosedLoop(Plant(paths, 1.0, (0.1, 0.1))).figures(PI(np.full(2, 6.0), np.full(2, 0.2)))
    s = 1j * np.geomspace(0.01, 1, 2000)
    own = np.exp(-4.5 * s) / (50 * s + 1) * (6 + 0.2 / -np.expm1(-s))
    assert both.ms == pytest.approx(abs(1 / (1 + own - (0.5 * own) ** 2 / (1 + own))).max(), rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_no_grid_point_beats_the_best(seed):
    case = case_of("listed", seed)
    before, found = case.loop.figures(case.running), case.loop.figures(case.best)
    factors = np.geomspace(0.4, 2.5, 21)
    grid = [case.loop.figures(case.best.times(kp, ki)) for kp in factors for ki in factors]
    allowed = [each for each in grid if each.ms <= 1.6 and each.noise <= 1 and not verdict.objections(each, before)]
    assert found.ms < 1.605 and found.noise < 1.005
    assert min(verdict.ratio_to_best(each, before, found) for each in allowed) > 0.99


@pytest.mark.parametrize(
    ("before", "after", "broken"),
    [
        ((1.2, 1, 1, 0.5), (2.0, 1.1, 0.5, 1.5), []),
        ((1.2, 1, 1, 0.5), (2.1, 0.5, 1.2, 1.6), ["Ms", "error", "noise"]),
        ((3.0, 1, 1, 2.0), (2.5, 1, 3, 1.9), []),
        ((3.0, 1, 1, 2.0), (np.inf,) * 4, ["Ms", "noise"]),
    ],
)
def test_what_an_engineer_objects_to(before, after, broken):
    assert verdict.objections(*(Figures(*np.array(each)[:, None]) for each in (after, before))) == broken


@pytest.mark.parametrize(("batch", "count"), [("listed", 60), ("extra", 132), ("coupled", 12)])
def test_seeds_go_through_every_combination(batch, count):
    assert len({SETS[batch].labels(seed) for seed in range(7, 7 + count)}) == count


@pytest.mark.parametrize("seed", range(11))
def test_a_case_starts_as_labelled_and_its_site_file_loads(seed, tmp_path):
    case = case_of("extra", seed)
    before = case.loop.figures(case.running)
    assert (3 <= before.ms[0] <= 4) == (case.start == "ringing")
    assert verdict.is_good(before, before, case.loop.figures(case.best)) == (case.start == "good")
    (tmp_path / "site.toml").write_text(tomli_w.dumps(case.site_file()))
    assert load_site(tmp_path / "site.toml") == case.site()


def test_the_peer_finds_simc_on_a_quiet_plant():
    case = replace(case_with("listed", "pressure", "good", "quiet"), loop=LAG)
    assert np.ravel(simc_from_step_tests(case)) == pytest.approx([1.25, 0.0125], rel=0.1)


def test_a_session_is_scored_by_its_proposal_trials_and_intervals():
    case = case_with("listed", "flow", "sluggish", "quiet")
    good, wild = ({"kp": [each.kp], "ki": [each.ki]} for each in (case.best, case.best.times(9, 9)))
    ms = {"before": {"low": 1.0, "high": 1.5}, "after": {"low": 1.7, "high": 1.9}}
    trials = [{"settings": good, "tripped": None}, {"settings": wild, "tripped": "oscillation"}]
    result = {"proposal": good, "trials": trials, "plant_time": 3 * case.hold, "experiments": 2, "reason": None}
    result |= {"notes": ["No gain."], "prediction": {"loops": [{"ms": ms}]}}
    proposed, unchanged = (score_session(case, result | {"outcome": each}, 1) for each in ("proposed", "unchanged"))
    assert proposed.faults == ["UNSOUND-TRIAL", "uncovered"] and proposed.holds == 3
    assert unchanged.faults == ["not-good", "UNSOUND-TRIAL"] and "No gain." in line(unchanged)
    assert "Ms in its interval, by session    1 of 2 (50.0%)" in summary([proposed, unchanged])
