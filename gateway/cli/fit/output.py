"""A fit as text, JSON, a plot and a case file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from gateway.app.fitting import FitResult, Period
from gateway.cli.common import err, out, table
from gateway.cli.new_files import write_new
from gateway.cli.plot_files import save_plot
from gateway.engine.documents import Signal
from gateway.errors import InputError
from gateway.site.block_form import BlockForm
from gateway.tuning.recorded.summary import Summary, time_constants
from gateway.tuning.trace import thinned
from gateway.web.wording.terms import amount, signal_label, tolerances

CASE_HEAD = """\
# Fitted by `tunegate fit`. The limits and steps are guesses from the record, and kp and ki are the
# suggested settings. Put in the loops' own before you rehearse.
"""
NUMBERS = ("gain", "lag", "delay")


def _element(summary: Summary | None) -> dict[str, Any]:
    """An open end of an interval is null."""
    if summary is None:
        nothing = {"gain": 0.0, "lag": None, "delay": None}
        unknown = {"interval": dict.fromkeys(NUMBERS), "fitted": None}
        return nothing | {"integrating": False, "uncertainty": nothing} | unknown
    numbers = {key: getattr(summary, key) for key in NUMBERS}
    return {key: each and each.value for key, each in numbers.items()} | {
        "integrating": summary.lag is None,
        "uncertainty": {key: each and each.deviation for key, each in numbers.items()},
        "interval": {
            key: each and [end if np.isfinite(end) else None for end in (each.low, each.high)]
            for key, each in numbers.items()
        },
        "fitted": _in_case(summary),
    }


def _in_case(summary: Summary) -> dict[str, Any]:
    """The fitted element in a case file's keys. Those cannot state a resonance, so there the summary stands in."""
    element = summary.element if time_constants(summary.element) else summary.model.element
    lags, leads = time_constants(element) or ([], [])
    return {
        "gain": element.gain,
        "lags": lags,
        "leads": leads,
        "delay": element.delay,
        "integrating": element.integrating,
    }


class _FittedLoop(NamedTuple):
    name: str
    pv_unit: str
    op_unit: str
    form: BlockForm


def to_json(result: FitResult) -> dict[str, Any]:
    """The first PV's element from the first output stands at the top."""
    elements = [
        _element(summary) | {"pv": pv, "op": op}
        for (pv, _), row in zip(result.pvs, result.rows, strict=True)
        for (op, _), summary in zip(result.ops, row.summaries, strict=True)
    ]
    quality = [
        {"pv": pv, "explained": row.explained, "drifts": row.drifts, "noise": row.noise}
        for (pv, _), row in zip(result.pvs, result.rows, strict=True)
    ]
    suggested = result.suggested and {
        "settings": result.suggested.settings.to_json(),
        "disk_margin": result.suggested.margin,
        "ms": [asdict(each) for each in result.suggested.ms],
        "native": result.native,
    }
    periods = {
        "used": [{"from": each.start, "to": each.end} for each in result.used],
        "left_out": [{"from": each.start, "to": each.end, "cause": each.cause} for each in result.left_out],
    }
    found = _rounded(elements[0] | {"elements": elements, "quality": quality, "suggested": suggested})
    return dict(found, **periods, notes=result.notes)


def _with_interval(element: dict[str, Any], key: str) -> str:
    if element[key] is None:
        return ""
    low, high = ("no bound" if end is None else f"{end:.3g}" for end in element["interval"][key])
    return f"{element[key]:.4g} ({low} to {high})"


def show(result: FitResult) -> None:
    document = to_json(result)
    models = table("Models, with 95% intervals", "PV", "From", "Gain", "Lag (s)", "Delay (s)")
    for each in document["elements"]:
        cells = [_with_interval(each, key) for key in NUMBERS]
        if each["integrating"]:
            cells[:2] = f"{cells[0]} per s", "integrating"
        models.add_row(each["pv"], each["op"], *(cells if each["gain"] else ["no clear effect"]))
    out.print(models)
    stretches = ", ".join(f"{each.start:.10g} to {each.end:.10g}" for each in result.used)
    out.print(f"Used, in seconds from the file's first row: {stretches}.")
    for each in document["quality"]:
        what = "changes, once its slow drift is set aside" if each["drifts"] else "variance"
        out.print(f"{each['pv']}: the model explains {each['explained']:.1%} of its {what}.")
    for (pv, pv_unit), (op, op_unit), native in zip(result.pvs, result.ops, result.native, strict=False):
        loops = [_FittedLoop(pv, pv_unit, op_unit, result.form)]
        labels = {
            role: signal_label(Signal(signal="", tag="", loop=0, source=0, role=role), loops, "s")
            for role in ("gain", "reset")
        }
        values = ", ".join(f"{label.lower()} {amount(native[role], unit)}" for role, (label, unit) in labels.items())
        out.print(f"Suggested for {pv} by {op}: {values}, {native['action']} acting.")
    if found := result.suggested:
        peaks = ", ".join(f"{each.value:.2f} ({each.low:.2f} to {each.high:.2f})" for each in found.ms)
        gain, phase = tolerances(found.margin)
        out.print(
            f"Predicted, not measured: Ms is {peaks} and the disk margin {found.margin:.2f}, "
            f"so gains may change by {gain}, or phases by {phase}."
        )
    for note in result.notes:
        out.print(note)


def draw(result: FitResult, path: Path) -> None:
    from matplotlib.figure import Figure

    data, labels = result.data, (*result.pvs, *result.ops)
    # In a long record the stretches are too short to see, so the longest few get a column each.
    brief = sum(each.end - each.start for each in result.used) < 0.5 * data.step * len(data.known)
    closer = sorted(
        sorted(result.used, key=lambda each: each.start - each.end)[: 3 * brief], key=lambda each: each.start
    )
    figure = Figure((10 + 2.5 * len(closer), 2.6 * len(labels)), layout="constrained")
    widths = [2, *[1] * len(closer)]
    columns = figure.subplots(len(labels), len(widths), sharex="col", squeeze=False, width_ratios=widths).T
    _draw_period(columns[0], result, Period(data.start, data.time(len(data.known) - 1)))
    for axis, (name, unit) in zip(columns[0], labels, strict=True):
        axis.set_ylabel(name if name.rstrip(")]").endswith(unit) else f"{name} ({unit})", parse_math=False)
        for label, colour, periods in (("Used", "tab:green", result.used), ("Left out", "tab:red", result.left_out)):
            if spans := [(each.start, each.end - each.start) for each in periods]:
                axis.broken_barh(
                    spans, (0, 1), transform=axis.get_xaxis_transform(), color=colour, alpha=0.15, label=label
                )
    columns[0][0].legend()
    for axes, period in zip(columns[1:], closer, strict=True):
        _draw_period(axes, result, period)
    save_plot(figure, path)


def _draw_period(axes: Any, result: FitResult, period: Period) -> None:
    data, samples = result.data, result.data.samples(period.start, period.end)
    for axis, signal in zip(axes, (*data.pvs, *data.ops), strict=True):
        at, values = thinned(signal[samples])
        axis.step(period.start + at * data.step, values, color="0.55", linewidth=1, where="post", label="Measured")
        axis.locator_params(axis="x", nbins=4)
    for axis, row in zip(axes, result.rows, strict=False):
        curves = [each for each in row.curves if period.start <= each[0].mean() <= period.end]
        for k, (times, _, modelled) in enumerate(curves):
            axis.plot(times, modelled, color="black", linewidth=1, label=None if k else "Model")
    axes[-1].set_xlabel("Time (s)")


def write_case(result: FitResult, path: Path) -> None:
    if result.suggested is None:
        raise InputError(f"--case: {result.notes[-1]}")
    names, settings = (
        [f"{i + 1} {name}"[:80].strip() for i, (name, _) in enumerate(result.pvs)],
        result.suggested.settings,
    )
    loops, elements, slowest = [], [], 0.0
    used = np.concatenate([result.data.samples(each.start, each.end) for each in result.used])
    pvs, ops = result.data.pvs[:, used], result.data.ops[:, used]
    for i, (name, row, pv, op) in enumerate(zip(names, result.rows, pvs, ops, strict=True)):
        pv_range, op_range = float(np.ptp(pv)), float(np.ptp(op) or abs(op[0]) or 1.0)
        pv_rest, op_rest = float(np.median(pv)), float(np.median(op))
        # Small enough that the proportional kick stays within what the output did in the record.
        step = min(pv_range / 5, op_range / 2 / abs(settings.kp[i, i]))
        loops.append(
            {"name": name, "pv": pv_rest, "pv_limits": [pv_rest - pv_range, pv_rest + pv_range], "noise": row.noise}
            | {"op": op_rest, "op_limits": [op_rest - op_range, op_rest + op_range]}
            | {"setpoint_step": step, "load_step": op_range / 10, "kp": settings.kp[i, i], "ki": settings.ki[i, i]}
        )
        for source, summary in zip(names, row.summaries, strict=True):
            if summary:
                elements.append({"pv": name, "op": source} | _in_case(summary))
                slowest = max(slowest, summary.delay.value + (summary.lag.value if summary.lag else 0.0))
        slowest = max(slowest, abs(settings.kp[i, i] / settings.ki[i, i]), 10 * settings.dt[i])
    case = {"time_unit": "s", "scan": settings.dt[0], "hold": 8 * slowest, "loop": loops, "element": elements}
    write_new(path, (CASE_HEAD + tomli_w.dumps(_rounded(case))).encode())
    err.print(f"Next: tunegate rehearse {path}", soft_wrap=True)


def _rounded(value: Any) -> Any:
    """Further digits are only the optimiser's own rounding."""
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value
