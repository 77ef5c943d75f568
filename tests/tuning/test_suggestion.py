import pytest

from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.settings import Settings
from gateway.tuning.suggestion import controls


@pytest.mark.parametrize(("kp", "ki", "expected"), [(0.1, 0.01, True), (0.003, 2e-8, False), (-0.1, -0.01, True)])
def test_settings_that_do_next_to_nothing_do_not_count_as_control(kp, ki, expected):
    assert controls([Fotd(2.7, 3.0, 18.0)], Settings.of([kp], [ki], 1.0), 100.0) == expected
