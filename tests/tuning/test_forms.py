import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.tuning.forms import Form, FormError, Gains
from gateway.tuning.pid_blocks import PidBlocks, Slot
from gateway.tuning.rounding import Rounding
from gateway.tuning.settings import Settings

sizes = st.floats(1e-3, 1e3)
forms = st.builds(
    Form,
    structure=st.sampled_from(["parallel", "ideal", "series"]),
    band=st.booleans(),
    repeats=st.booleans(),
    reset_unit=st.sampled_from([1 / 60, 1.0, 60.0]),
    derivative_unit=st.sampled_from([1 / 60, 1.0]),
    scale=st.sampled_from([-4.0, 0.02, 1.0]),
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(forms, sizes, sizes, st.floats(0, 0.24), st.sampled_from([-1, 1]))
def test_conversions_round_trip(form, kp, reset_time, rate_share, sign):
    gains = Gains(sign * kp, sign * kp / reset_time, sign * kp * rate_share * reset_time)
    assert form.to_gains(form.to_native(gains)) == pytest.approx(gains, rel=1e-9)


@pytest.mark.parametrize(
    ("form", "native", "gains"),
    [
        (Form("ideal", reset_unit=1 / 60, derivative_unit=1 / 60), (2, 30, 6), (2, 4, 0.2)),
        (Form("ideal", band=True, scale=-0.5), (50, 4, 0), (-1, -0.25, 0)),
        (Form("ideal", repeats=True), (2, 3, 0), (2, 6, 0)),
        (Form("series"), (2, 10, 1), (2.2, 0.2, 2)),
        (Form("ideal"), (2, 0, 0), (2, 0, 0)),
    ],
)
def test_known_values(form, native, gains):
    assert form.to_gains(dict(zip(("gain", "reset", "derivative"), native, strict=True))) == pytest.approx(gains)


@pytest.mark.parametrize(
    ("form", "gains"),
    [
        (Form("ideal"), Gains(0, 1, 0)),
        (Form("ideal"), Gains(1, -1, 0)),
        (Form("series"), Gains(1, 1, 1)),
        (Form(signed=False), Gains(-1, -1, 0)),
    ],
)
def test_what_a_form_cannot_hold_is_refused(form, gains):
    with pytest.raises(FormError):
        form.to_native(gains)


def test_settings_snap_to_what_integer_tags_and_the_scan_can_hold():
    tenths = Rounding(step=0.1, low=0, high=100)
    roundings = {Slot(0, 0, "gain"): tenths, Slot(0, 0, "reset"): tenths, Slot(0, 0, "period"): Rounding()}
    blocks = PidBlocks({(0, 0): Form("ideal")}, roundings, Settings.of([0], [0], 1.0), (1.0,), 0.25)
    snapped = blocks.snap(Settings.of([1.234], [0.4], 0.6))
    assert np.array([snapped.kp[0, 0], snapped.ki[0, 0], snapped.dt[0]]) == pytest.approx([1.2, 1.2 / 3.1, 0.5])
    with pytest.raises(FormError, match="cannot hold"):
        blocks.snap(Settings.of([200], [4], 0.5))
