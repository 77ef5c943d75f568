"""Verdicts on recorded loops as text, JSON and a plot."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gateway.app.record_health import JudgedLoop, LoopReader, Survey
from gateway.cli.common import err, out, table
from gateway.cli.plot_files import save_plot
from gateway.tuning.health.assessment import DOUBTFUL_ABOVE, STICKY_ABOVE
from gateway.tuning.trace import thinned

MOST_DRAWN = 6
MOST_TRACED = 2000
SIGNS = {
    "stick_slip": "A valve that sticks and jumps predicts the PV better",
    "dead_band": "A valve with play explains the PV better",
    "stall": "The output ramps while the PV stays put",
    "ellipse": "PV against output draws an open loop",
}


def to_json(survey: Survey) -> dict[str, Any]:
    """The worst loop also stands at the top."""
    loops = [
        asdict(loop.health) | {"file": str(loop.file), "loop": loop.name, "hold": loop.hold, "notes": loop.notes}
        for loop in survey.loops
    ]
    return loops[0] | {"loops": loops, "skipped": survey.skipped}


def show(survey: Survey) -> None:
    if len(survey.loops) == 1:
        _show_loop(survey.loops[0])
    else:
        _show_ranking(survey)
    for problem in survey.skipped:
        err.print(f"Skipped {problem}", soft_wrap=True)


def _show_loop(loop: JudgedLoop) -> None:
    health = loop.health
    out.print(f"{loop.name}: {health.verdict}. {health.advice}\n", soft_wrap=True)
    shown = table("Evidence", "Measure", "Value", "Meaning")
    scale = f"Sticky above {STICKY_ABOVE}, in doubt above {DOUBTFUL_ABOVE}"
    shown.add_row("Stiction", _number(health.stiction), scale)
    for sign, value in (health.stiction_signs or {}).items():
        shown.add_row(f"  {sign.replace('_', ' ')}", _number(value), SIGNS[sign])
    shown.add_row("Cycle period (s)", _number(health.oscillation_period, ".4g"), "Given when the cycle is regular")
    shown.add_row("Cycle strength", _number(health.oscillation_strength), "1 is a pure cycle")
    shown.add_row("Harris index", _number(health.harris), "1 is minimum variance")
    shown.add_row("Mean error", _number(health.mean_abs_error, ".4g"), "In the PV's unit")
    shown.add_row("In manual", _number(health.manual_share, ".0%"))
    shown.add_row("At a limit", _number(health.saturated_share, ".0%"), "The output's extremes count as its limits")
    shown.add_row("Hold (s)", _number(loop.hold, ".5g"), "The time to settle, from the reset time in the record")
    out.print(shown)
    for note in loop.notes:
        out.print(note)


def _show_ranking(survey: Survey) -> None:
    advice = list(dict.fromkeys(loop.health.advice for loop in survey.loops))
    shown = table("Loops, worst first", "Loop", "Verdict", "Stiction", "Cycle (s)", "Harris", "Advice")
    shown.columns[0].overflow = "fold"
    for loop in survey.loops:
        health = loop.health
        measures = _number(health.stiction), _number(health.oscillation_period, ".4g"), _number(health.harris)
        shown.add_row(loop.name, health.verdict, *measures, str(advice.index(health.advice) + 1))
    out.print(shown)
    for number, text in enumerate(advice, start=1):
        out.print(f"{number}. {text}")
    out.print("For one loop's evidence, name its file and --pv.")


def _number(value: float | None, form: str = ".2f") -> str:
    return "" if value is None else format(value, form)


def draw(survey: Survey, reader: LoopReader, path: Path) -> None:
    """For each loop, its trend and its PV against its output."""
    from matplotlib.figure import Figure

    loops = survey.loops[:MOST_DRAWN]
    figure = Figure((12, 4 * len(loops)), layout="constrained")
    for part, loop in zip(figure.subfigures(len(loops), squeeze=False).flat, loops, strict=True):
        signals = reader.signals(loop.file, loop.columns)
        axes = part.subplot_mosaic([["pv", "both"], ["op", "both"]], width_ratios=(5, 2))
        part.suptitle(f"{loop.name}: {loop.health.verdict}", parse_math=False)
        for name, values, colour in (("PV", signals.pv, "0.5"), ("SP", signals.sp, "black"), ("OP", signals.op, "0.3")):
            at, kept = thinned(values)
            axes["op" if name == "OP" else "pv"].plot(at * signals.step, kept, color=colour, linewidth=0.8, label=name)
        latest = np.flatnonzero(np.isfinite(signals.pv))[-MOST_TRACED:]
        axes["both"].plot(signals.op[latest], signals.pv[latest], color="0.3", linewidth=0.5)
        axes["pv"].legend()
        axes["pv"].sharex(axes["op"])
        axes["op"].set(xlabel="Time (s)", ylabel="Output")
        axes["both"].set(xlabel="Output", ylabel="PV", title=f"The last {len(latest)} samples")
    save_plot(figure, path)
