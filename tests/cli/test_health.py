import json
import os
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.health_classes import record
from benchmarks.health_plant import labelled_records
from gateway.cli.main import app
from gateway.errors import InputError
from tests.cli.test_fit import PLANT, RECORDS, save, steps

SEEDS = {"healthy": 0, "sluggish": 1, "sticky": 3, "oscillating": 6}


def run(path, *options):
    return CliRunner().invoke(app, ["health", str(path), *map(str, options)], catch_exceptions=False).stdout


def health(path, *options):
    return json.loads(run(path, *options, "--json"))


@pytest.fixture(scope="module")
def loops():
    return {
        verdict: dict(zip(("SP", "PV", "OP"), record(seed).signals, strict=False)) for verdict, seed in SEEDS.items()
    }


def saved(path, signals):
    return save(path, time=2.0 * np.arange(len(next(iter(signals.values())))), **signals)


@pytest.mark.parametrize("verdict", SEEDS)
def test_one_loop_is_judged_without_a_hold(tmp_path, loops, verdict):
    path = saved(tmp_path / "loop.csv", loops[verdict])
    assert health(path, "--pv", "PV", "--op", "4", "--sp", "SP", "--time", "time")["verdict"] == verdict


def test_the_evidence_is_shown_and_drawn(tmp_path, loops):
    text = run(saved(tmp_path / "$x_$.csv", loops["sticky"]), "--plot", tmp_path / "loop.svg")
    assert "$x_$.csv: sticky" in text and "The output ramps while the PV stays put" in text
    assert "$x_$.csv: sticky" in (tmp_path / "loop.svg").read_text()


def test_a_wide_file_is_ranked_and_one_of_its_loops_can_be_picked(tmp_path, loops):
    path = saved(tmp_path / "wide.csv", {f"{tag}.{role}": loops[tag][role] for tag in loops for role in loops[tag]})
    ranked = [(each["loop"], each["verdict"]) for each in health(path)["loops"]]
    assert ranked[2:] == [("sluggish", "sluggish"), ("healthy", "healthy")]
    assert [each["verdict"] for each in health(path, "--pv", "healthy.PV")["loops"]] == ["healthy"]


def test_a_folder_is_ranked_and_what_cannot_be_read_is_named(tmp_path, loops):
    for verdict in ("healthy", "sticky"):
        saved(tmp_path / f"{verdict}.csv", loops[verdict])
    (tmp_path / "notes.txt").write_text("Ask the night shift.")
    found = health(tmp_path)
    assert [each["loop"] for each in found["loops"]] == ["sticky.csv", "healthy.csv"]
    assert ["notes.txt" in problem for problem in found["skipped"]] == [True]
    assert "have it checked" in run(tmp_path)


def test_manual_is_read_from_the_mode_or_from_a_stepped_output(tmp_path, loops):
    assert health(saved(tmp_path / "mode.csv", loops["sticky"] | {"Mode": np.zeros(2048)}))["verdict"] == "manual"
    move = steps(np.random.default_rng(0), 1500)
    signals = {"SP": 0 * move, "PV": PLANT.response(move, 1.0), "OP": 50 + move}
    assert health(saved(tmp_path / "steps.csv", signals))["verdict"] == "manual"


def test_an_outage_is_not_bridged(tmp_path, loops):
    times = np.arange(2048.0) + 5000 * (np.arange(2048) > 500)
    found = health(save(tmp_path / "outage.csv", time=times, **loops["healthy"]))
    assert found["verdict"] == "healthy" and found["samples"] == pytest.approx(2048, abs=2)


@pytest.mark.parametrize("rows", [6, 300])
def test_a_dropout_or_a_shutdown_is_left_out(tmp_path, loops, rows):
    signals = {role: values.copy() for role, values in loops["healthy"].items()}
    signals["PV"][400 : 400 + rows] = 0
    found = health(saved(tmp_path / "loop.csv", signals))
    assert found["verdict"] == "healthy" and f"in {rows} rows" in found["notes"][-1]


def test_a_coarse_pv_about_zero_has_no_dropouts(tmp_path, loops):
    pv = loops["healthy"]["PV"]
    counts = np.round((pv - np.median(pv)) / (2.2 * np.std(pv)) + 0.15)
    found = health(saved(tmp_path / "loop.csv", loops["healthy"] | {"SP": 0 * pv, "PV": counts}))
    assert found["verdict"] == "healthy" and "reads 0" not in str(found["notes"])


@pytest.mark.parametrize("lost", [slice(0, 1400), slice(300, 1500), slice(600, None)])
def test_an_output_that_was_not_recorded_is_not_made_up(tmp_path, loops, lost):
    op = loops["sluggish"]["OP"].copy()
    op[lost] = np.nan
    found = health(saved(tmp_path / "loop.csv", loops["sluggish"] | {"OP": op}))
    assert found["samples"] == pytest.approx(np.isfinite(op).sum(), abs=2) and found["saturated_share"] < 0.1
    assert "OP has no values" in found["notes"][-1]


def test_an_output_that_is_not_stored_while_it_rests_still_counts(tmp_path, loops):
    op = loops["healthy"]["OP"].copy()
    op[300:1600], op[301:1599] = 100.0, np.nan
    assert health(saved(tmp_path / "loop.csv", loops["healthy"] | {"OP": op}))["verdict"] == "saturated"


def test_a_compressed_output_counts_however_long_it_is_calm(tmp_path, loops):
    op, kept = loops["healthy"]["OP"], np.random.default_rng(0).random(2048) < 0.3
    kept[0], kept[1000:] = True, False
    found = health(saved(tmp_path / "loop.csv", loops["healthy"] | {"OP": np.where(kept, op, np.nan)}))
    assert found["samples"] == 2048


def test_a_file_name_in_another_encoding_is_shown_and_drawn(tmp_path, loops):
    saved(tmp_path / os.fsdecode(b"d\xe9bit.csv"), loops["healthy"])
    assert "d?bit.csv: healthy" in run(tmp_path, "--plot", tmp_path / "loop.svg")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("time,PV,OP\n0,1,2\n1,2,3\n", [], "name its column with --sp"),
        ("time,SP,PV,OP\n0,1,1,2\n1,1,2,3\n", ["--pv", "PV", "--op", "PV"], "different columns"),
        ("time,SP,PV,OP\n0,1,1,2\n1,1,,3\n", [], "fewer than two good values"),
        ("time,SP,PV,OP\n0,1,1,2\n1,1,2,3\n", ["--plot", "loop.bmp"], "must end in"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, text, options, cause):
    (tmp_path / "loop.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        run(tmp_path / "loop.csv", *options)


@pytest.mark.skipif(not Path(RECORDS, "plant").is_dir(), reason="needs the plant records")
@pytest.mark.slow
def test_real_sticky_valves_are_found_and_not_told_to_tighten():
    assert health(RECORDS / "faults" / "health_sticky_with_setpoint_moves.csv")["verdict"] == "sticky"
    pairs = [(each.sticky, each.health().verdict) for each in labelled_records(RECORDS / "plant")]
    assert np.mean([sticky == (verdict == "sticky") for sticky, verdict in pairs]) >= 0.8
    assert np.mean([verdict in ("sluggish", "healthy") for sticky, verdict in pairs if sticky]) <= 0.05
