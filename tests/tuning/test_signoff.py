import pytest

from gateway.tuning.aim import Averaging
from gateway.tuning.identify.estimate import Estimate
from tests.support.signoffs import pi, pressure, signoff_of

SLUGGISH, SOUND, BRISK, RINGING = pi(0.6, 0.012), pi(2.0, 0.05), pi(3.0, 0.075), pi(4.0, 0.25)
"""Their Ms are about 1.2, 1.5, 1.9 and 3.7."""


def complaint(running, settings, **others):
    return signoff_of(running, **others).complaint(settings, ["drum"])


@pytest.mark.parametrize("running", [SLUGGISH, SOUND, RINGING])
def test_the_running_settings_keep_every_limit_however_bad_they_are(running):
    assert complaint(running, running, noise=2.0, averaging=(Averaging(0.1, 10.0),)) is None


def test_ms_may_reach_two_or_stay_below_what_it_was():
    high = pi(3.6, 0.12)
    assert complaint(SLUGGISH, BRISK) is None and complaint(RINGING, high) is None
    assert complaint(SLUGGISH, high) == complaint(high, RINGING) == "drum might have an Ms above 2"


def test_noise_may_reach_its_limit_or_stay_below_what_it_was():
    assert complaint(SLUGGISH, SOUND, noise=0.6) is None
    assert complaint(SLUGGISH, SOUND, noise=0.8) == "drum might move its output by more than 1.5% on noise"
    assert complaint(pi(2.2, 0.05), SOUND, noise=0.8) is None


def test_neither_error_may_grow_by_more_than_the_cap():
    assert complaint(SOUND, pi(2.0, 0.047)) is None
    assert complaint(SOUND, pi(2.2, 0.042)) == "drum might have over 10% more error on load steps"
    assert complaint(SOUND, pi(2.0, 0.05, b=0.5)) == "drum might have over 10% more error on setpoint steps"
    assert complaint(SOUND, pi(2.2, 0.042), loop_loss=0.3) is None


def test_a_fragile_loop_may_pay_to_become_robust_unless_a_price_is_named():
    assert signoff_of(RINGING).fragile and complaint(RINGING, SOUND) is None
    assert "20% more error on load steps" in complaint(RINGING, SOUND, loop_loss=0.2)
    assert not signoff_of(BRISK).fragile and "more error" in complaint(BRISK, SOUND)


def test_an_averaging_loop_answers_for_its_band_and_not_for_its_error():
    assert complaint(SOUND, SLUGGISH, averaging=(Averaging(8.0, 10.0),)) is None
    assert complaint(SOUND, SLUGGISH, averaging=(Averaging(4.5, 10.0),)) == "drum might leave its band"


def test_without_limits_only_instability_is_refused():
    free = {"limited": False, "loop_loss": None, "noise": 2.0}
    assert complaint(SOUND, RINGING, **free) is None and complaint(SOUND, SLUGGISH, **free) is None
    assert complaint(SOUND, pi(20.0, 1.0), **free)


@pytest.mark.parametrize(
    "estimate",
    [Estimate(pressure(), (pressure(1.0), pressure(1.4))), Estimate(pressure(), rivals=((pressure(1.5), 1.5),))],
)
def test_a_limit_must_hold_over_the_models_uncertainty(estimate):
    assert "Ms above 2" in complaint(SLUGGISH, BRISK, estimate=estimate)
    assert complaint(SLUGGISH, pi(1.5, 0.04), estimate=estimate) is None
    ms = signoff_of(SLUGGISH, estimate).prediction(["drum"], BRISK).loops[0].ms.after
    assert ms.low <= ms.value < 2 < ms.high
