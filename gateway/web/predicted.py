"""What the model says of the old and the new settings. None of it was measured."""

from collections.abc import Iterator
from typing import Any

from gateway.tuning.aim import MOST_MS, MOST_NOISE
from gateway.web.measured import found_is_proposed, meaning_of_old
from gateway.web.plan_wording import is_averaging
from gateway.web.sheets import Row, Sheet
from gateway.web.wording import NOTABLE_LOSS, amount, with_interval

Interval = dict[str, float]
Line = tuple[str, tuple[str, str], str]
"""A label, the figures before and after, and a warning."""
RATIOS = {"setpoint_error": "Setpoint error", "load_error": "Load error", "movement": "Output movement after a load"}


def prediction_sheet(session: dict[str, Any]) -> Sheet | None:
    if not (prediction := session.get("prediction")):
        return None
    rows = [
        Row(loop["name"], *line)
        for loop, expected in zip(session["plan"]["loops"], prediction["loops"], strict=True)
        for line in _lines(loop, expected)
    ]
    if prediction["cost"]:
        rows.append(Row("All loops", "Cost, old = 1", ("1", _text(prediction["cost"], most_decimals=2))))
    explanation = "Not measured. Each range holds the plant's own figure with 95% confidence." + meaning_of_old(session)
    if session["plan"].get("test"):
        explanation += " Errors are those of single steps, so they differ from those under the test's quick moves."
    headings: tuple[str, ...] = ("Loop", "", "Old, predicted", "New, predicted")
    if not any(each["ms"]["after"] for each in prediction["loops"]):
        headings, rows = headings[:-1], [row._replace(figures=row.figures[:1]) for row in rows]
    elif not found_is_proposed(session):
        headings = (*headings[:-1], "Best found, predicted")
        if session["state"] not in ("rejected", "rolled_back"):
            explanation += " The best settings found were not proposed."
    return Sheet("Predicted by the model", explanation, headings, rows)


def losses(session: dict[str, Any]) -> list[str]:
    """What the model expects the proposal to make worse."""
    if not session.get("prediction") or not found_is_proposed(session):
        return []
    return [
        f"{loop['name']} gets worse: {ratio['value']:.1f} times the {label.lower()}, as predicted."
        for loop, expected in zip(session["plan"]["loops"], session["prediction"]["loops"], strict=True)
        for key, label in RATIOS.items()
        if (ratio := expected[key]) and _is_loss(loop, key, ratio)
    ]


def _is_loss(loop: dict[str, Any], key: str, ratio: Interval) -> bool:
    """An averaging loop is judged by its output's movement, and any other by its errors."""
    return (key == "movement") == is_averaging(loop) and ratio["value"] > NOTABLE_LOSS


def _lines(loop: dict[str, Any], expected: dict[str, Any]) -> Iterator[Line]:
    ms, noise, excursion = expected["ms"], expected["noise"], expected["excursion"]
    yield "Peak sensitivity (Ms)", _pair(ms), f"above {MOST_MS:g}" if _exceeds(ms, MOST_MS) else ""
    if excursion:
        band, upset = amount(loop["band"], loop["pv_unit"]), amount(loop["flow_change"], loop["op_unit"])
        warning = "outside the band" if _exceeds(excursion, loop["band"]) else ""
        yield f"Excursion for a flow change of {upset}; band ±{band}", _pair(excursion), warning
    for key, label in RATIOS.items():
        if ratio := expected[key]:
            yield (
                f"{label}, old = 1",
                ("1", _text(ratio, most_decimals=2)),
                "worse" if _is_loss(loop, key, ratio) else "",
            )
    yield "Overshoot, % of the step", _pair(expected["overshoot"], 100, most_decimals=0), ""
    warning = f"above {MOST_NOISE:.1%}" if _exceeds(noise, MOST_NOISE) else ""
    yield "Noise at the valve, % of range", _pair(noise, 100, most_decimals=2), warning
    if expected["backlash"]:
        backlash = amount(expected["backlash"], loop["op_unit"], digits=2)
        yield "Backlash found in the valve", (backlash, backlash), ""


def _exceeds(comparison: dict[str, Any], limit: float) -> bool:
    return bool((comparison["after"] or comparison["before"])["value"] > limit)


def _text(interval: Interval, scale: float = 1.0, **rounding: int) -> str:
    return with_interval(*(scale * interval[key] for key in ("value", "low", "high")), **rounding)


def _pair(comparison: dict[str, Any], scale: float = 1.0, **rounding: int) -> tuple[str, str]:
    before, after = comparison["before"], comparison["after"]
    return _text(before, scale, **rounding), _text(after, scale, **rounding) if after else ""
