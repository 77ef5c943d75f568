from types import SimpleNamespace

import pytest

from gateway.web.wording.sheets import Loss, losses_in_words
from gateway.web.wording.terms import time_spent, with_interval


@pytest.mark.parametrize(("count", "start"), [(0, ""), (1, "1 experiment in "), (5, "5 experiments in ")])
def test_a_session_without_experiments_gives_only_its_time(count, start):
    assert (
        time_spent(SimpleNamespace(experiments=count, plant_time=600.0, time_unit="s"))
        == f"{start}10 min of plant time."
    )


@pytest.mark.parametrize(
    ("interval", "text"),
    [
        ((1.634, 1.512, 1.791), "1.6 (1.5 to 1.8)"),
        ((1.634, 1.612, 1.651), "1.63 (1.61 to 1.66)"),
        ((1.63412, 1.63411, 1.63413), "1.63 (1.63 to 1.64)"),
        ((1.9, 1.8, 2.001), "1.9 (1.8 to 2.1)"),
        ((2.44, 1.7, 100.0), "2.4 (1.7 to 100.0)"),
        ((1234.0, 1010.0, 1480.0), "1200 (1000 to 1500)"),
        ((0.00123, 0.00101, 0.00148), "0.0012 (0.0010 to 0.0015)"),
        ((1.5, 1.5, 1.5), "1.50"),
    ],
)
def test_a_figure_is_rounded_to_what_is_known_and_its_interval_outwards(interval, text):
    assert with_interval(*interval) == text


def test_loops_that_lose_the_same_thing_share_a_line():
    losses = [Loss("a", "travel", 2.44), Loss("a", "error", 1.2), Loss("b", "travel", 3.7), Loss("c", "travel", 3)]
    assert losses_in_words(losses, "measured") == [
        "a, b and c get worse: 2.4 to 3.7 times the travel, as measured.",
        "a gets worse: 1.2 times the error, as measured.",
    ]


def test_a_figure_of_nothing_has_no_spurious_digits():
    assert with_interval(0.0, 0.0, 0.0, most_decimals=0) == "0"
    assert with_interval(1e-9, 0.0, 3.2, most_decimals=0) == "0 (0 to 4)"
