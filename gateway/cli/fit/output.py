"""A fit as text, JSON, a plot and a case file."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from gateway.app.fitting import FitResult
from gateway.cli.common import err, out, table
from gateway.cli.new_files import write_new
from gateway.engine.documents import Signal
from gateway.errors import InputError
from gateway.site.block_form import BlockForm
from gateway.tuning.identify.fotd import Fotd
from gateway.tuning.trace import thinned
from gateway.web.wording.terms import amount, signal_label, tolerances

PLOT_KINDS = (".png", ".svg", ".pdf")
CASE_HEAD = """\
# Fitted by `tunegate fit`. The limits and steps are guesses from the record, and kp and ki are the
# suggested settings. Put in the loops' own before you rehearse.
"""


def _numbers(model: Fotd | None, integrating: bool = False) -> dict[str, Any]:
    if model is None:
        return {"gain": 0.0, "lag": None, "delay": None}
    return {"gain": model.gain, "lag": None if integrating or model.integrating else model.lag, "delay": model.delay}


class _FittedLoop(NamedTuple):
    name: str
    pv_unit: str
    op_unit: str
    form: BlockForm


def to_json(result: FitResult) -> dict[str, Any]:
    """The first PV's element from the first output stands at the top."""
    elements = [
        _numbers(model)
        | {"integrating": bool(model and model.integrating), "pv": pv, "op": op}
        | {"uncertainty": _numbers(spread, bool(model and model.integrating))}
        for (pv, _), row in zip(result.pvs, result.rows, strict=True)
        for (op, _), model, spread in zip(result.ops, row.models, row.spreads, strict=True)
    ]
    quality = [
        {"pv": pv, "explained": row.explained, "drifts": row.drifts, "noise": row.noise}
        for (pv, _), row in zip(result.pvs, result.rows, strict=True)
    ]
    suggested = result.settings and {
        "settings": result.settings.to_json(),
        "disk_margin": result.margin,
        "native": result.native,
    }
    return _rounded(
        elements[0] | {"elements": elements, "quality": quality, "suggested": suggested, "notes": result.notes}
    )


def show(result: FitResult) -> None:
    document = to_json(result)
    models = table("Models, ± one standard deviation", "PV", "From", "Gain", "Lag (s)", "Delay (s)")
    for each in document["elements"]:
        cells = [
            "" if each[key] is None else f"{each[key]:.4g} ± {each['uncertainty'][key]:.2g}"
            for key in ("gain", "lag", "delay")
        ]
        if each["integrating"]:
            cells[:2] = f"{cells[0]} per s", "integrating"
        models.add_row(each["pv"], each["op"], *(cells if each["gain"] else ["no clear effect"]))
    out.print(models)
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
    if result.settings:
        gain, phase = tolerances(result.margin)
        out.print(
            f"On this model the disk margin is {result.margin:.2f}: gains may change by {gain}, or phases by {phase}."
        )
    for note in result.notes:
        out.print(note)


def draw(result: FitResult, path: Path) -> None:
    if path.suffix.lower() not in PLOT_KINDS:
        raise InputError(f"--plot: {path} must end in {', '.join(PLOT_KINDS)}")
    from matplotlib.figure import Figure

    figure = Figure((10, 2.6 * (len(result.pvs) + len(result.ops))), layout="constrained")
    axes = figure.subplots(len(result.pvs) + len(result.ops), sharex=True)
    for axis, (name, unit) in zip(axes, (*result.pvs, *result.ops), strict=True):
        axis.set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)
    for axis, row in zip(axes, result.rows, strict=False):
        axis.plot(row.times, row.measured, color="0.65", label="Measured")
        axis.plot(row.times, row.predicted, color="black", linewidth=1, label="Model")
        axis.legend()
    for axis, (at, values) in zip(axes[len(result.pvs) :], map(thinned, result.data.ops), strict=True):
        axis.step(at * result.data.step, values, color="0.3", where="post")
    axes[-1].set_xlabel("Time (s)")
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"--plot: {path} cannot be written: {error.strerror}") from error


def write_case(result: FitResult, path: Path) -> None:
    if result.settings is None:
        raise InputError(f"--case: {result.notes[-1]}")
    names, settings = [f"{i + 1} {name}"[:80].strip() for i, (name, _) in enumerate(result.pvs)], result.settings
    loops, elements, slowest = [], [], 0.0
    for i, (name, row, pv, op) in enumerate(zip(names, result.rows, result.data.pvs, result.data.ops, strict=True)):
        pv_range, op_range = float(np.ptp(pv)), float(np.ptp(op) or abs(op[0]) or 1.0)
        pv_rest, op_rest = float(np.median(pv)), float(np.median(op))
        # Small enough that the proportional kick stays within what the output did in the record.
        step = min(pv_range / 5, op_range / 2 / abs(settings.kp[i, i]))
        loops.append(
            {"name": name, "pv": pv_rest, "pv_limits": [pv_rest - pv_range, pv_rest + pv_range], "noise": row.noise}
            | {"op": op_rest, "op_limits": [op_rest - op_range, op_rest + op_range]}
            | {"setpoint_step": step, "load_step": op_range / 10, "kp": settings.kp[i, i], "ki": settings.ki[i, i]}
        )
        for source, model in zip(names, row.models, strict=True):
            if model:
                shape = {"integrating": True} if model.integrating else {"lags": [model.lag]}
                elements.append({"pv": name, "op": source, "gain": model.gain, "delay": model.delay} | shape)
                slowest = max(slowest, model.delay + (0.0 if model.integrating else model.lag))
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
