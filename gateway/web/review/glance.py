"""The table that answers "should I accept?": one row for each loop."""

from collections.abc import Container
from typing import NamedTuple

from gateway.engine.documents import PlannedLoop, Session
from gateway.tables import SECONDS
from gateway.web.wording import measured, predicted
from gateway.web.wording.sheets import Cell
from gateway.web.wording.terms import NOTABLE_LOSS, amount, signal_label, time_scale

ALWAYS_SHOWN = ("gain", "reset")
PLOTS = {"step": "predicted", "response-pv": "measured"}


class Column(NamedTuple):
    label: str
    unit: str
    """Empty where the cells name their own."""
    cells: list[Cell | None]
    """By loop."""


class Glance(NamedTuple):
    groups: dict[str, list[Column]]
    """By heading, so that measured and predicted figures never share one."""
    couplings: int
    """Changed settings that act on another loop's error. They have no column."""
    plots: dict[str, str]
    """The figures that the one plot can show, each with its label."""
    first_plot: str | None


def of_proposal(session: Session, drawn: Container[str]) -> Glance | None:
    if not session.changes:
        return None
    loops = range(len(session.plan.loops))
    rows = {"Settings, as the controller shows them": [_settings(session, i) for i in loops]}
    if measured.found_is_proposed(session):
        rows["Predicted for single steps"] = [predicted.in_brief(session, i) for i in loops]
        rows["Measured in the test"] = [measured.in_brief(session, i) for i in loops]
    changed = {each.signal for each in session.changes}
    couplings = sum(each.signal in changed and each.source != each.loop for each in session.plan.writes)
    groups = {heading: _columns(each) for heading, each in rows.items() if any(each)}
    plots = {
        f"{kind}-{i}": f"{loop.name}, {label}"
        for kind, label in PLOTS.items()
        for i, loop in enumerate(session.plan.loops)
        if f"{kind}-{i}" in drawn
    }
    telling = [f"{kind}-{_most_telling(session)}" for kind in PLOTS]
    return Glance(groups, couplings, plots, next((each for each in (*telling, *plots) if each in plots), None))


def _most_telling(session: Session) -> int:
    """The loop to look at first: one whose error grows notably, or else the one that gains most."""
    ratios = predicted.error_ratios(session) or measured.error_ratios(session)
    choose = max if max(ratios.values(), default=0) > NOTABLE_LOSS else min
    return choose(ratios, key=ratios.__getitem__, default=0)


def _columns(rows: list[dict[str, Cell]]) -> list[Column]:
    columns = []
    for label in dict.fromkeys(label for row in rows for label in row):
        cells = [row.get(label) for row in rows]
        units = {cell.unit for cell in cells if cell}
        columns.append(Column(label, units.pop() if len(units) == 1 else "", cells))
    return columns


def _settings(session: Session, i: int) -> dict[str, Cell]:
    plan, cells = session.plan, {}
    loop, final = plan.loops[i], {change.signal: change.new for change in session.changes}
    for each in plan.writes:
        if each.loop == each.source == i and (each.signal in final or each.role in ALWAYS_SHOWN):
            label, unit = signal_label(each, plan.loops, plan.time_unit)
            new = final.get(each.signal, each.now)
            if each.role == "mode":
                cells["Mode"] = Cell(_mode(loop, each.now), _mode(loop, new))
            else:
                cells[label] = Cell(amount(each.now, ""), amount(new, ""), unit)
            if each.role == "reset" and (loop.form.structure == "parallel" or loop.form.reset == "repeats"):
                cells["Reset time, derived"] = _reset_time(session, i)
    return cells


def _mode(loop: PlannedLoop, code: float) -> str:
    return {loop.form.code(auto=True): "auto", loop.form.code(auto=False): "manual"}.get(round(code), "cascade")


def _reset_time(session: Session, i: int) -> Cell:
    """For a block whose faceplate has none: kp / ki."""
    both = session.baseline.settings(), session.proposal.settings()
    times = [abs(each.kp[i, i] / each.ki[i, i]) if each.ki[i, i] else None for each in both]
    if own := session.plan.loops[i].form.time_unit:
        length, unit = SECONDS[own] / SECONDS[session.time_unit], str(own)
    else:
        length, unit = time_scale(min(filter(None, times), default=0.0), session.time_unit)
    old, new = ("none" if time is None else amount(time / length, "", digits=3) for time in times)
    return Cell(old, new, unit)
