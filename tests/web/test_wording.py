import pytest

from gateway.web.wording import time_spent


@pytest.mark.parametrize(("count", "start"), [(0, ""), (1, "1 experiment in "), (5, "5 experiments in ")])
def test_a_session_without_experiments_gives_only_its_time(count, start):
    assert time_spent({"experiments": count, "plant_time": 600.0, "time_unit": "s"}) == f"{start}10 min of plant time."
