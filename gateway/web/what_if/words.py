"""An outlook in an engineer's words, for the page and the terminal alike."""

from gateway.engine.documents import Plan, PlannedLoop, Signal
from gateway.methods.what_if.outlook import FaceplateValue, Outlook
from gateway.tuning.prediction import Comparison, Interval, LoopPrediction
from gateway.web.wording.terms import interval_text, signal_label, tolerances


def label_of(value: FaceplateValue, plan: Plan) -> str:
    signal = Signal(signal=value.name, tag="", loop=value.loop, source=value.source, role=value.role)
    label, unit = signal_label(signal, plan.loops, plan.time_unit)
    return f"{label} ({unit})" if unit else label


def margin_of(outlook: Outlook) -> str:
    if not outlook.margin:
        return ""
    gain, phase = tolerances(outlook.margin)
    return (
        f"Disk margin {outlook.margin:.2f}: the gain may change by {gain}, or the phase by {phase}. "
        f"It is {outlook.margin_before:.2f} now, and a test needs {outlook.demanded_margin:.2f}."
    )


def figures_of(loop: PlannedLoop, expected: LoopPrediction) -> list[tuple[str, str, str]]:
    """A label, and the figure on the running settings and on the chosen ones, with 95% intervals."""
    rows = [
        ("Peak sensitivity (Ms)", *_pair(expected.ms)),
        ("Setpoint error", "1", _text(expected.setpoint_error)),
        ("Load error", "1", _text(expected.load_error)),
        ("Valve movement", "1", _text(expected.movement)),
        ("Overshoot, %", *_pair(expected.overshoot, 100, 0)),
        ("Valve noise, % of range", *_pair(expected.noise, 100)),
    ]
    return rows + ([(f"Excursion; band ±{loop.band:.3g}", *_pair(expected.excursion))] if expected.excursion else [])


def _text(interval: Interval | None, scale: float = 1.0, decimals: int = 2) -> str:
    return interval_text(interval, scale, most_decimals=decimals) if interval else "unstable"


def _pair(comparison: Comparison, scale: float = 1.0, decimals: int = 2) -> tuple[str, str]:
    return _text(comparison.before, scale, decimals), _text(comparison.after, scale, decimals)
