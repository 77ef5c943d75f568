"""Settings to enter by hand, for the health page, a report and the terminal."""

from collections.abc import Sequence

from gateway.methods.observe.advice import Advice, Entry
from gateway.tuning.prediction import Interval
from gateway.web.wording.sheets import Sheet, SheetRow, change
from gateway.web.wording.terms import LabelledLoop, amount, interval_text, signal_label


def entries_sheet(advice: Advice, loops: Sequence[LabelledLoop], time_unit: str) -> Sheet:
    rows = []
    for each in advice.entries:
        label, unit = signal_label(each, loops, time_unit)
        figures = amount(each.old, unit), amount(each.new, unit), change(each.old, each.new)
        rows.append(SheetRow(loops[each.loop].name, label, figures))
    explanation = "In the controller's own form. They have never run on the plant, so watch the loop afterwards. "
    explanation += "Enter them in this order." if advice.steps == advice.entries else "Go there in the steps below."
    if len({each.loop for each in advice.entries}) > 1:
        explanation += " The loops interact, so change all of them or none."
    return Sheet("Settings to enter by hand", explanation, ("Loop", "", "Now", "Suggested", "Change"), rows)


def way(advice: Advice, loops: Sequence[LabelledLoop], time_unit: str) -> list[str]:
    """Empty where the entries themselves are the way."""

    def step(entry: Entry) -> str:
        label, unit = signal_label(entry, loops, time_unit)
        return f"{loops[entry.loop].name}: {label.lower()} to {amount(entry.new, unit)}"

    return [] if advice.steps == advice.entries else [f"Steps: {'; '.join(map(step, advice.steps))}."]


def grounds(advice: Advice) -> str:
    return f"From {sum(advice.moves)} setpoint changes, which give the response to {max(advice.model_errors):.0%}."


def expectations(advice: Advice) -> list[str]:
    """For each loop, with 95% intervals."""

    def shown(interval: Interval) -> str:
        return interval_text(interval, most_decimals=2)

    return [
        f"{each.name}, predicted: setpoint error × {shown(each.setpoint_error)}, "
        f"load error × {shown(each.load_error)}; Ms from {shown(each.ms.before)} to {shown(each.ms.after)}."
        for each in (advice.prediction.loops if advice.prediction else ())
        if each.setpoint_error and each.load_error and each.ms.after
    ]
