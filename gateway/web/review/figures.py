"""Plotly figures as JSON, by the id of the element that shows them. Grey, unless something is abnormal."""

from functools import partial
from html import escape
from typing import Any

import numpy as np

from gateway.engine.documents import Session
from gateway.monitor.loop import WatchedLoop
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import FAILURE_CODES
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.trace import Trace, thinned
from gateway.web.review.model import step_band, step_response, step_times
from gateway.web.wording.measured import cost_doubt, experiments, found_is_proposed
from gateway.web.wording.terms import time_scale

INK, MIDDLE, FAINT, WARNING = "#1d2227", "#6b747d", "#b3bac1", "#b45309"
Figures = dict[str, dict[str, Any]]


def _line(name: str, x: Floats, y: Floats, colour: str, dash: str = "solid", width: float = 1.3) -> dict[str, Any]:
    """A value that could not be read leaves a gap."""
    across, up = ([float(f"{v:.7g}") if abs(v) < FAILURE_CODES else None for v in each.tolist()] for each in (x, y))
    line = {"color": colour, "dash": dash, "width": width}
    return {"name": name, "mode": "lines", "line": line, "x": across, "y": up}


def _signal(name: str, values: Floats, step: float, colour: str, dash: str = "solid") -> dict[str, Any]:
    samples, kept = thinned(values)
    return _line(name, samples * step, kept, colour, dash)


def _figure(lines: list[dict[str, Any]], x_title: str, y_title: str, **x_axis: Any) -> dict[str, Any]:
    # Plotly reads some HTML in titles, and users choose the names in them.
    x, y = ({"title": {"text": escape(title, quote=False)}} for title in (x_title, y_title))
    return {"data": lines, "layout": {"xaxis": x | x_axis, "yaxis": y}}


def _titled(what: str, unit: str) -> str:
    return f"{what} ({unit})" if unit else what


def _limits(name: str, limits: tuple[float, float], end: float) -> list[dict[str, Any]]:
    lines = [_line(name, np.array([0, end]), np.array([each, each]), MIDDLE, "dash", 1) for each in limits]
    return [lines[0], lines[1] | {"showlegend": False}]


def trends(session: Session, trace: Trace) -> Figures:
    """The whole session."""
    per, unit = time_scale(len(trace) * trace.step, session.time_unit)
    step, across, figures = trace.step / per, f"Plant time ({unit})", {}
    for i, loop in enumerate(session.plan.loops):
        end = max(len(trace), 1) * step
        pv = [_signal("PV", trace.pv[:, i], step, MIDDLE), _signal("Setpoint", trace.sp[:, i], step, INK, "dot")]
        op = [_signal("Output", trace.op[:, i], step, MIDDLE), *_limits("Output limits", loop.op_limits, end)]
        pv += _limits("Stop limits", loop.pv_limits, end)
        figures[f"trend-pv-{i}"] = _figure(pv, across, _titled("PV", loop.pv_unit))
        figures[f"trend-op-{i}"] = _figure(op, across, _titled("Output", loop.op_unit))
    return figures


def recent(watched: WatchedLoop) -> Figures:
    """One loop in the monitor's window."""
    window, loop = watched.window, watched.loop
    sp, pv, op, _ = window.signals()
    per, unit = time_scale(len(pv) * window.step, watched.unit_io.site.time_unit)
    time, across = np.arange(1 - len(pv), 1) * window.step / per, f"Time before the latest sample ({unit})"
    pv_title, op_title, line = _titled("PV", loop.pv_unit), _titled("Output", loop.op_unit), partial(_line, width=1)
    return {
        "loop-pv": _figure([line("PV", time, pv, MIDDLE), line("Setpoint", time, sp, INK, "dot")], across, pv_title),
        "loop-op": _figure([line("Output", time, op, MIDDLE)], across, op_title),
        "loop-pv-op": _figure([line("PV", op, pv, MIDDLE)], op_title, pv_title),
    }


def costs(session: Session) -> Figures:
    numbered = experiments(session)
    done = {number: trial for number, trial in numbered if trial.cost is not None}
    bars: dict[str, Any] = {
        "name": "Measured",
        "type": "bar",
        "x": list(done),
        "y": [100 * (trial.cost or 0.0) for trial in done.values()],
        "marker": {"color": FAINT},
        "texttemplate": "%{y:.0f}",
        "insidetextanchor": "start",
    }
    spreads = [100 * cost_doubt(trial) for trial in done.values()]
    if any(spreads):
        bars["error_y"] = {"array": spreads, "color": MIDDLE}
    expected = {number: 100 * trial.expected_cost for number, trial in numbered if trial.expected_cost}
    tripped = {number: 100.0 for number, trial in numbered if trial.tripped}
    lines = [bars, _marks("Predicted", expected, INK, "diamond-open"), _marks("Tripped a guard", tripped, WARNING, "x")]
    reach = max(len(numbered), 4)
    axis = {"range": [0.4, reach + 0.6], "dtick": max(reach // 12, 1)}
    return {"costs": _figure(lines, "Experiment", "Cost (% of old)", **axis)}


def _marks(name: str, points: dict[int, float], colour: str, symbol: str) -> dict[str, Any]:
    marker = {"color": colour, "symbol": symbol, "size": 11}
    return {"name": name, "mode": "markers", "x": list(points), "y": list(points.values()), "marker": marker}


def against_replay(
    session: Session, confirmation: Trace, loops: tuple[int, ...], replayed: dict[str, Any] | None
) -> Figures:
    """The confirmation, and what the old settings would have done under its moves and load."""
    per, unit = time_scale(len(confirmation) * confirmation.step, session.time_unit)
    step, across, figures = confirmation.step / per, f"Time in the confirmation ({unit})", {}
    name = "New, measured" if found_is_proposed(session) else "Tried, measured"
    for i in loops:
        loop = session.plan.loops[i]
        pv = [_signal(name, confirmation.pv[:, i], step, INK)]
        pv.append(_signal("Setpoint", confirmation.sp[:, i], step, MIDDLE, "dot"))
        if replayed:
            times, values = (np.array(each) for each in replayed["pv"][i])
            pv.insert(0, _line("Old, replayed", times / per, values, FAINT, width=2))
        op = [_signal(name, confirmation.op[:, i], step, INK) | {"showlegend": True}]
        figures[f"response-pv-{i}"] = _figure(pv, across, _titled("PV", loop.pv_unit))
        figures[f"response-op-{i}"] = _figure(op, across, _titled("Output", loop.op_unit))
    return figures


def responses(session: Session, before: Trace, after: Trace, predicted: dict[str, Any] | None) -> Figures:
    """The baseline and the confirmation, with what the model expects of the latter."""
    per, unit = time_scale(len(before) * before.step, session.time_unit)
    step, across, figures = before.step / per, f"Time in the experiment ({unit})", {}
    for i, loop in enumerate(session.plan.loops):
        pv, op = (
            [
                _signal("Before", getattr(before, key)[:, i], step, FAINT),
                _signal("After", getattr(after, key)[:, i], step, INK),
            ]
            for key in ("pv", "op")
        )
        pv.append(_signal("Setpoint", after.sp[:, i], step, MIDDLE, "dot"))
        figures[f"response-pv-{i}"] = _figure(pv, across, _titled("PV", loop.pv_unit))
        figures[f"response-op-{i}"] = _figure(op, across, _titled("Output", loop.op_unit))
        if predicted:
            times, values = (np.array(each) for each in predicted["pv"][i])
            fit = [_signal("Measured", after.pv[:, i], step, FAINT), _line("Model", times / per, values, INK)]
            figures[f"fit-{i}"] = _figure(fit, across, _titled(loop.name, loop.pv_unit))
    return figures


def single_steps(session: Session, steps: list[dict[str, Any]]) -> Figures:
    """What the model expects of the old and the new settings."""
    figures = {}
    for i, (loop, step) in enumerate(zip(session.plan.loops, steps, strict=True)):
        (old_times, old), (times, new) = (np.array(step["pv"][key]) for key in ("baseline", "proposal"))
        per, unit = time_scale(times[-1], session.time_unit)
        lines = [
            _line("Old, predicted", old_times / per, old, FAINT, width=2.5),
            _line("New, predicted", times / per, new, INK, width=1.8),
            _line("Setpoint", times[[0, -1]] / per, np.full(2, step["setpoint"]), MIDDLE, "dot"),
        ]
        across = f"Time after {'the flow change' if loop.averaging else 'a setpoint step'} ({unit})"
        figures[f"step-{i}"] = _figure(lines, across, _titled("Change in PV", loop.pv_unit))
    return figures


def model_steps(session: Session, estimate: Estimate) -> Figures:
    """Each PV after a step in its own output, and in those that move it most. The first line has its interval."""
    loops, figures = session.plan.loops, {}
    for i, (loop, row) in enumerate(zip(loops, estimate.model.elements, strict=False)):
        if not (lead := row[i] or next(filter(None, row), None)):
            continue
        times = step_times(session, lead)
        per, unit = time_scale(times[-1], session.time_unit)
        curves = {j: step_response(each, loops[j], times) for j, each in enumerate(row) if each}
        ranked = sorted((j != i, -np.abs(curve).max(), j) for j, curve in curves.items())
        lines, x, sources = [], times / per, [j for *_, j in ranked]
        if estimate.peers:
            low, high = step_band(estimate, (i, sources[0]), loops[sources[0]], times)
            band = _line("95% interval", np.append(x, x[::-1]), np.append(low, high[::-1]), FAINT, width=0)
            lines.append(band | {"fill": "toself", "hoverinfo": "skip"})
        for j, style in zip(sources, ((INK, "solid"), (MIDDLE, "dash"), (MIDDLE, "dot")), strict=False):
            name = escape(f"From {loops[j].name}", quote=False)
            lines.append(_line(name, x, curves[j], *style) | {"showlegend": True})
        figures[f"model-{i}"] = _figure(lines, f"Time after the step ({unit})", _titled("Change in PV", loop.pv_unit))
    return figures


def margins(session: Session, evidence: dict[str, Any]) -> Figures:
    names = {"baseline": ("Before", FAINT), "proposal": ("After", INK)}
    curves = [
        (names[key], np.array(each["frequency"]), np.array(each["mu"])) for key, each in evidence["mu_curves"].items()
    ]
    lines = [_line(name, frequencies, mu, colour, width=2) for (name, colour), frequencies, mu in curves]
    demand = evidence.get("demanded_margin", session.plan.margin)
    ends = np.array([min(each[1][0] for each in curves), max(each[1][-1] for each in curves)])
    lines.append(_line("Allowed", ends, np.full(2, 1 / demand), MIDDLE, "dash", 1))
    per = "time unit" if session.time_unit == "dimensionless" else session.time_unit
    return {"mu": _figure(lines, f"Frequency (rad/{per})", "μ(S − I/2)", type="log", dtick=1, exponentformat="power")}
