"""A site file that misdescribes the controller, or a link that is too slow, is refused in time."""

import asyncio
from pathlib import Path

import pytest

from gateway.errors import InputError
from gateway.links.port import Reading
from gateway.methods.requests import Move, Observe
from gateway.site.loading import parse_site
from gateway.site.presets import PRESETS
from tests.support.bench import virtual
from tests.support.rig import Rig, scripted
from tests.support.scripts import propose
from tests.support.sites import small_site

TRUE_FORM = {"structure": "ideal", "proportional": "band", "time_unit": "min"}
TUNING_TAGS = (".gain", ".reset", ".weight", ".period", ".derivative")


def one_step(task):
    yield Move(0, "setpoint", 2.0)
    yield Observe(150)


def with_form(form, action="reverse", **options):
    data = small_site(**options)
    data["unit"][0]["loop"][0] |= {"form": form, "action": action, "pv_span": [0.0, 200.0]}
    data["unit"][0]["guards"] = {"allow_manual_without_watchdog": True}
    return data


@pytest.mark.parametrize("method", ["guided", "simc"])
@pytest.mark.parametrize(
    ("form", "action", "hint"),
    [
        (TRUE_FORM | {"time_unit": "s"}, "reverse", "minutes and seconds look mixed up"),
        (TRUE_FORM | {"proportional": "gain"}, "reverse", "gain or band"),
        (TRUE_FORM | {"scaling": "span"}, "reverse", "form.scaling"),
        (TRUE_FORM | {"reset": "repeats"}, "reverse", "form.reset"),
        (TRUE_FORM, "direct", "check action"),
    ],
)
async def test_a_wrong_form_is_caught_before_any_tuning_value_is_written(rigs, method, form, action, hint):
    rig = rigs(with_form(form, action), controller=with_form(TRUE_FORM))
    result = await rig.run(method=method)
    assert result["outcome"] == "aborted" and hint in result["reason"]
    assert not [signal for signal, _ in rig.port.writes if signal.endswith((*TUNING_TAGS, ".mode"))]
    assert rig.held() == rig.original


async def test_a_wrong_form_on_a_loop_in_manual_is_caught_once_it_is_closed(rigs):
    form = {"structure": "ideal", "time_unit": "min"}
    rig = rigs(with_form(form | {"time_unit": "s"}, mode="manual"), controller=with_form(form, mode="manual"))
    result = await rig.run(method="guided")
    assert "PID form, units and action for flow" in result["plan"]["warnings"][-1]
    assert "form.time_unit" in result["reason"] and rig.held() == rig.original


async def test_a_loop_with_only_a_load_step_is_probed_with_that(rigs):
    told = with_form(TRUE_FORM | {"time_unit": "s"})
    told["unit"][0]["loop"][0]["setpoint_step"] = 0.0
    rig = rigs(told, controller=with_form(TRUE_FORM))
    result = await rig.run(method="simc")
    assert "form.time_unit" in result["reason"] and not any("form" in each for each in result["plan"]["warnings"])
    assert {signal for signal, _ in rig.port.writes} == {"rig.flow.load"}


async def test_a_gain_with_swapped_words_is_caught_even_where_it_looks_plausible(rigs):
    rig = rigs()
    rig.port.on_read = lambda readings: readings.update({s: Reading(-3.4e-11) for s in readings if s.endswith(".gain")})
    result = await rig.run()
    assert result["outcome"] == "aborted" and "rig.flow.gain" not in dict(rig.port.writes)


@pytest.mark.parametrize("preset", PRESETS)
async def test_each_preset_is_tuned_through_its_own_form(rigs, monkeypatch, preset):
    form = {"structure": "series", "auto": 2, "manual": 1} | PRESETS[preset] | {"preset": preset}
    rig = rigs(with_form(form))
    await rig.run(method=scripted(monkeypatch, propose))
    await rig.accept()
    running = rig.gateway.units["rig"].settings(rig.held())
    assert (running.kp[0, 0], running.ki[0, 0]) == pytest.approx((0.8, 0.4))


@pytest.mark.parametrize(
    ("preset", "native"),
    [
        ("deltav-standard", (0.5, 25 / 12)),
        ("rockwell-pide-independent", (0.5, 14.4)),
        ("yokogawa-centum", (200, 25 / 12)),
    ],
)
async def test_presets_against_values_worked_out_by_hand(rigs, monkeypatch, preset, native):
    """kp = 0.25 and ki = 0.12/s, with a PV span of 200 and an output span of 100."""
    rig = rigs(with_form({"preset": preset, "auto": 16, "manual": 8}))
    assert (rig["flow.gain"], rig["flow.reset"]) == pytest.approx(native)
    result = await rig.run(method=scripted(monkeypatch, one_step))
    assert (result["outcome"], result["notes"]) == ("unchanged", [])


def test_a_preset_never_guesses_mode_codes_or_action():
    with pytest.raises(InputError, match=r"auto = \.\.\., manual = \.\.\."):
        parse_site(with_form("siemens-pcs7"), Path("s.toml"))
    data = with_form("deltav-series")
    del data["unit"][0]["loop"][0]["action"]
    with pytest.raises(InputError, match="a preset needs action"):
        parse_site(data, Path("s.toml"))


@pytest.mark.parametrize(
    ("sample", "complaint"), [(0.02, "longer than the sample time"), (0.08, "too fast for this link")]
)
@virtual
async def test_a_link_that_is_too_slow_is_refused_with_the_reason(sample, complaint):
    data = small_site(paced=False)
    data["unit"][0] |= {"sample": sample, "scan": sample, "hold": 10 * sample}
    rig = Rig(data, None)
    read = rig.port.read

    async def slow_read(signals):
        await asyncio.sleep(0.06)
        return await read(signals)

    rig.port.read = slow_read
    assert complaint in (await rig.run())["reason"] and rig.port.writes == []
