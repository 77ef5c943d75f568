"""Hand-picked everyday plants, in the terms of the benchmark that scores them independently."""

from pathlib import Path as FilePath

import numpy as np

from benchmarks.everyday.cases import Case
from benchmarks.everyday.plant import PI, Path, Plant
from benchmarks.everyday.response import ClosedLoop
from benchmarks.sessions import rehearsed
from gateway.site.loading import parse_site

PRESSURE = Plant((Path(1.2, (40.0, 5.0), 4.0),), 1.0, (0.05,))
LEVEL = Plant((Path(0.006, (8.0,), 6.0, integrating=True),), 2.0, (0.1,))


def case_with(plant, kp, ki, hold, condition="quiet", seed=0):
    """It has no best settings."""
    running = PI(np.array(kp, ndmin=1, dtype=float), np.array(ki, ndmin=1, dtype=float))
    return Case(seed, "picked", "picked", condition, ClosedLoop(plant), running, None, hold)


def site_of(data):
    return parse_site(data, FilePath("site.toml"))


def session(case, loop=None, tuning=None, **options):
    """`loop` and `tuning` go into the site file's tables for the first loop and for tuning."""
    data = case.site_file()
    data["unit"][0]["loop"][0] |= loop or {}
    data["unit"][0]["tuning"] = tuning or {}
    return rehearsed(site_of(data), seed=case.seed, **options)


def proposal_of(result):
    assert result["outcome"] == "proposed", result["reason"]
    return PI.from_result(result["proposal"])
