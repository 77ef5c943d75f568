"""What the model says of the old and the new settings. None of it was measured."""

from collections.abc import Iterator

from gateway.engine.documents import PlannedLoop, Session
from gateway.tuning.aim import MOST_MS, MOST_NOISE
from gateway.tuning.prediction import Comparison, Interval, LoopPrediction, Prediction
from gateway.web.wording.measured import found_is_proposed, meaning_of_old
from gateway.web.wording.sheets import ALL_LOOPS, Cell, Loss, Sheet, SheetRow, change, losses_in_words
from gateway.web.wording.terms import NOTABLE_LOSS, amount, interval_text

Line = tuple[str, tuple[str, str], str]
"""A label, the figures before and after, and a warning."""
MOVEMENT = "Output movement after a load"


def _ratios(expected: LoopPrediction) -> dict[str, Interval]:
    """By label."""
    every = {"Setpoint error": expected.setpoint_error, "Load error": expected.load_error, MOVEMENT: expected.movement}
    return {label: ratio for label, ratio in every.items() if ratio}


def _by_loop(session: Session, prediction: Prediction) -> list[tuple[PlannedLoop, LoopPrediction]]:
    """A cascade's inner loop has none if its test was cut short."""
    loops, opening = session.plan.loops, session.plan.opening
    if opening and len(prediction.loops) < len(loops):
        loops = [loops[opening.outer]]
    return list(zip(loops, prediction.loops, strict=True))


def prediction_sheet(session: Session) -> Sheet | None:
    if not (prediction := session.prediction):
        return None
    rows = [
        SheetRow(loop.name, *line)
        for loop, expected in _by_loop(session, prediction)
        for line in _lines(loop, expected)
    ]
    if prediction.cost:
        rows.append(SheetRow(ALL_LOOPS, "Cost, old = 1", ("1", interval_text(prediction.cost, most_decimals=2))))
    explanation = "Not measured. Each range holds the plant's own figure with 95% confidence." + meaning_of_old(session)
    if session.plan.test:
        explanation += " Errors are those of single steps, so they differ from those under the test's moves."
    if session.plan.opening:
        explanation += (
            " Old means both loops on their old settings. The inner loop's figures are with the outer one held, "
            "except for noise, which comes from both PVs."
        )
    headings: tuple[str, ...] = ("Loop", "", "Old, predicted", "New, predicted")
    if not any(each.ms.after for each in prediction.loops):
        headings, rows = headings[:-1], [row._replace(figures=row.figures[:1]) for row in rows]
    elif not found_is_proposed(session):
        headings = (*headings[:-1], "Best found, predicted")
        explanation += " The best settings found were not proposed."
    return Sheet("Predicted by the model", explanation, headings, rows)


def losses(session: Session) -> list[str]:
    """What the model expects the proposal to make worse."""
    if not session.prediction or not found_is_proposed(session):
        return []
    every = [
        Loss(loop.name, label.lower(), ratio.value)
        for loop, expected in _by_loop(session, session.prediction)
        for label, ratio in _ratios(expected).items()
        if _is_loss(loop, label, ratio)
    ]
    return losses_in_words(every, "predicted")


def in_brief(session: Session, i: int) -> dict[str, Cell]:
    """One loop's figures without their intervals, by label."""
    loop, every = session.plan.loops[i], _by_loop(session, session.prediction) if session.prediction else []
    expected = next((each for own, each in every if own is loop), None)
    if not (expected and expected.ms.after):
        return {}
    cells = {
        "Valve movement" if label == MOVEMENT else label: Cell("", _times(ratio), warning=_is_loss(loop, label, ratio))
        for label, ratio in _ratios(expected).items()
    }
    cells["Overshoot"] = Cell(*_values(expected.overshoot, 100, most_decimals=0), "%")
    cells["Ms"] = Cell(*_values(expected.ms, most_decimals=1), warning=_exceeds(expected.ms, MOST_MS))
    if expected.excursion and loop.band:
        cells["Excursion"] = Cell(*_values(expected.excursion), loop.pv_unit, _exceeds(expected.excursion, loop.band))
    return cells


def error_ratios(session: Session) -> dict[int, float]:
    """New over old, by loop: the worse of setpoint and load."""
    return {
        session.plan.loops.index(loop): max(each.setpoint_error.value, each.load_error.value)
        for loop, each in (_by_loop(session, session.prediction) if session.prediction else ())
        if each.setpoint_error and each.load_error
    }


def _times(ratio: Interval) -> str:
    """A change, to two digits."""
    return change(1.0, 1 + float(f"{ratio.value - 1:.2g}"))


def _values(comparison: Comparison, scale: float = 1.0, **rounding: int) -> tuple[str, str]:
    before, after = (text.partition(" ")[0] for text in _pair(comparison, scale, **rounding))
    return before, after


def _is_loss(loop: PlannedLoop, label: str, ratio: Interval) -> bool:
    """An averaging loop is judged by its output's movement, and any other by its errors."""
    return (label == MOVEMENT) == loop.averaging and ratio.value > NOTABLE_LOSS


def _lines(loop: PlannedLoop, expected: LoopPrediction) -> Iterator[Line]:
    ms, noise, excursion = expected.ms, expected.noise, expected.excursion
    yield "Peak sensitivity (Ms)", _pair(ms), f"above {MOST_MS:g}" if _exceeds(ms, MOST_MS) else ""
    if excursion and loop.band and loop.flow_change:
        band, upset = amount(loop.band, loop.pv_unit), amount(loop.flow_change, loop.op_unit)
        warning = "outside the band" if _exceeds(excursion, loop.band) else ""
        yield f"Excursion for a flow change of {upset}; band ±{band}", _pair(excursion), warning
    for label, ratio in _ratios(expected).items():
        warning = "worse" if _is_loss(loop, label, ratio) else ""
        yield f"{label}, old = 1", ("1", interval_text(ratio, most_decimals=2)), warning
    yield "Overshoot, % of the step", _pair(expected.overshoot, 100, most_decimals=0), ""
    warning = f"above {MOST_NOISE:.1%}" if _exceeds(noise, MOST_NOISE) else ""
    yield "Noise at the valve, % of range", _pair(noise, 100, most_decimals=2), warning
    if expected.backlash:
        backlash = amount(expected.backlash, loop.op_unit, digits=2)
        yield "Backlash found in the valve", (backlash, backlash), ""


def _exceeds(comparison: Comparison, limit: float) -> bool:
    return bool((comparison.after or comparison.before).value > limit)


def _pair(comparison: Comparison, scale: float = 1.0, **rounding: int) -> tuple[str, str]:
    before, after = comparison.before, comparison.after
    return interval_text(before, scale, **rounding), interval_text(after, scale, **rounding) if after else ""
