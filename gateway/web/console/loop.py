"""What one loop's page shows."""

from html import escape
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from gateway.engine.planning.drafting import describe_signal
from gateway.monitor.history import HAND_CAUSES, Noted
from gateway.monitor.loop import WatchedLoop
from gateway.tuning.arrays import Floats
from gateway.tuning.health.assessment import FAILURE_CODES
from gateway.web.review.figures import INK, MIDDLE, Figures
from gateway.web.wording.terms import signal_label, time_scale

CAUSES = {
    "found": "First seen",
    "hand": "Changed by hand",
    "unwatched": "Changed by hand while the gateway was not watching",
    "accepted": "Accepted",
    "rolled_back": "Rolled back",
    "unrestored": "Not put back",
}


class Setting(NamedTuple):
    signal: str
    label: str
    unit: str


class HistoryRow(NamedTuple):
    noted: Noted
    words: str
    by_hand: bool
    changed: list[str]


def loop_path(watched: WatchedLoop) -> str:
    # A browser would resolve a name that is only dots. No name ends in a space, so one can protect it.
    names = (name + " " * (name in (".", "..")) for name in (watched.unit, watched.loop.name))
    return "/loops/" + "/".join(quote(name, safe="") for name in names)


def settings_of(watched: WatchedLoop) -> list[Setting]:
    """As the faceplate names them."""
    unit_io = watched.unit_io
    own = [describe_signal(unit_io, name) for slot, name in unit_io.slots.items() if slot.row == watched.index]
    return [Setting(each.signal, *signal_label(each, unit_io.unit.loops, unit_io.site.time_unit)) for each in own]


def history_rows(history: list[Noted], settings: list[Setting]) -> list[HistoryRow]:
    """Newest first, without the changes to the unit's other loops."""
    rows: list[HistoryRow] = []
    for before, noted in pairwise([*history[:1], *history]):
        changed = [each.signal for each in settings if before.values[each.signal] != noted.values[each.signal]]
        if changed or not rows:
            rows.append(HistoryRow(noted, CAUSES[noted.cause], noted.cause in HAND_CAUSES, changed))
    return rows[::-1]


def loop_figures(watched: WatchedLoop) -> Figures:
    """The monitor's window. What was not read, or did not count, is a gap."""
    window, loop = watched.window, watched.loop
    sp, pv, op, _ = window.signals()
    per, unit = time_scale(len(pv) * window.step, watched.unit_io.site.time_unit)
    time, across = np.arange(1 - len(pv), 1) * window.step / per, _axis("Time before the latest sample", unit)
    pv_axis, op_axis = _axis("PV", loop.pv_unit), _axis("Output", loop.op_unit)
    figures = {
        "loop-pv": ([_line("PV", time, pv, MIDDLE), _line("Setpoint", time, sp, INK, "dot")], across, pv_axis),
        "loop-op": ([_line("Output", time, op, MIDDLE)], across, op_axis),
        "loop-pv-op": ([_line("PV", op, pv, MIDDLE)], op_axis, pv_axis),
    }
    return {name: {"data": lines, "layout": {"xaxis": x, "yaxis": y}} for name, (lines, x, y) in figures.items()}


def _axis(what: str, unit: str) -> dict[str, Any]:
    # Plotly reads some HTML in titles, and users choose the units in them.
    return {"title": {"text": escape(f"{what} ({unit})" if unit else what, quote=False)}}


def _line(name: str, x: Floats, y: Floats, colour: str, dash: str = "solid") -> dict[str, Any]:
    across, up = ([float(f"{v:.7g}") if abs(v) < FAILURE_CODES else None for v in each.tolist()] for each in (x, y))
    return {"name": name, "mode": "lines", "line": {"color": colour, "dash": dash, "width": 1}, "x": across, "y": up}
