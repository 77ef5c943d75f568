"""Plans, progress and results in the terminal."""

from itertools import groupby
from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from gateway.cli.common import err, out, print_json
from gateway.store.store import Store
from gateway.web import measured, plan_wording, predicted
from gateway.web.sheets import Row, Sheet, change
from gateway.web.wording import EXPLAINED_FIRST, not_restored, span, span_of_seconds, time_spent

Session = dict[str, Any]


def table(title: str, *headings: str) -> Table:
    return Table(*headings, title=title, title_justify="left", box=box.SIMPLE_HEAD)


def show_plan(session: Session, console: Console) -> None:
    plan = session["plan"]
    console.print(f"Session {session['id']}: tune {plan['unit']} by {plan['method']}, asked by {plan['requested_by']}")
    sections = {
        "What moves": plan_wording.what_moves(plan),
        "How long": [plan_wording.how_long(plan)],
        "What it aims for": plan_wording.aims(plan),
        "Limits on new settings": plan_wording.limits(plan),
        "What stops it and restores the unit": plan_wording.what_stops_it(plan),
        "Warnings": plan["warnings"],
    }
    for heading, lines in sections.items():
        if lines:
            console.print(f"\n{heading}", *(f"  {line}" for line in lines), sep="\n")
    writes = table("\nTags that may be written", "Signal", "Tag", "Now", "Lowest", "Highest")
    for each in plan["writes"]:
        writes.add_row(each["signal"], each["tag"], *(f"{each[key]:.5g}" for key in ("now", "low", "high")))
    console.print(writes)


def show_result(session: Session, console: Console) -> None:
    reason, spent = session["reason"], time_spent(session)
    first, second = (reason, spent) if reason and session["state"] in EXPLAINED_FIRST else (spent, reason)
    console.print(f"Session {session['id']} is {session['state']}: {first}")
    for line in filter(None, [second, *measured.trips(session), *(n for n in session["notes"] if n != reason)]):
        console.print(line)
    for line in not_restored(session):
        console.print(line)
    for signal in session["left_alone"]:
        console.print(f"{signal} was changed by someone else, and left alone.")
    proposed = session["proposal"] != session["baseline"]
    if proposed:
        for line in measured.losses(session) + predicted.losses(session):
            console.print(line)
        _show_sheet(_settings_sheet(session), console)
    if proposed or session["state"] in EXPLAINED_FIRST:
        for make in (measured.confirmation_sheet, predicted.prediction_sheet, measured.experiments_sheet):
            if sheet := make(session):
                _show_sheet(sheet, console)


def print_result(session: Session, as_json: bool) -> None:
    if as_json:
        print_json(session)
    else:
        show_result(session, out)


def finish(session: Session, as_json: bool) -> None:
    """Prints the result, and exits 1 when the session was aborted."""
    print_result(session, as_json)
    if session["outcome"] == "aborted":
        raise SystemExit(1)


def save_report(path: Path, store: Store, session: Session) -> None:
    """A report that cannot be written must not cost the result."""
    from gateway.web.report import render_report

    try:
        path.write_text(render_report(store, session), encoding="utf-8", errors="replace")
        err.print(f"Report: {path}", soft_wrap=True)
    except OSError as error:
        err.print(f"The report could not be written to {path}: {error.strerror}", soft_wrap=True)


def _show_sheet(sheet: Sheet, console: Console) -> None:
    console.print(f"\n{sheet.title}\n{sheet.explanation}")
    shown = table("", *sheet.headings, "")
    for group, rows in groupby(sheet.rows, key=lambda row: row.group):
        for number, row in enumerate(rows):
            shown.add_row("" if number else group, row.label, *row.figures, row.warning)
    console.print(shown)


def _settings_sheet(session: Session) -> Sheet:
    old, new = session["baseline"], session["proposal"]
    names, rows = [loop["name"] for loop in session["plan"]["loops"]], []
    for i, name in enumerate(names):
        values = [
            (gain if i == j else f"{gain} from {other}", old[gain][i][j], new[gain][i][j])
            for j, other in enumerate(names)
            for gain in ("kp", "ki", "kd")
            if old[gain][i][j] or new[gain][i][j]
        ]
        values += [(key, old[key][i], new[key][i]) for key in ("b", "dt") if old[key][i] != new[key][i]]
        rows += [Row(name, label, (f"{was:.4g}", f"{now:.4g}", change(was, now))) for label, was, now in values]
    explanation = f"In parallel form (time unit: {session['time_unit']})."
    return Sheet("Settings", explanation, ("Loop", "", "Old", "New", "Change"), rows)


class ProgressDisplay:
    """A bar on a terminal; elsewhere, a line for each phase."""

    def __init__(self) -> None:
        text = TextColumn("{task.description}", markup=False)
        self._bar = Progress(BarColumn(), text, console=err, transient=True, disable=not err.is_terminal)
        self._task, self._phase = self._bar.add_task("", total=1.0), ""

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if err.is_terminal:
            self._bar.stop()

    def update(self, session: Session) -> None:
        if not (progress := session["progress"]):
            return
        phase = progress["phase"] + (f". RESTORE IS FAILING: {progress['alarm']}" if progress["alarm"] else "")
        line, done, left = phase, progress.get("plant_time"), progress.get("seconds_left")
        if done and left:
            line += f" ({span(done, session['time_unit'])} of plant time; up to {span_of_seconds(round(left))} left)"
            self._bar.update(self._task, completed=done / (done + progress["time_left"]))
        self._bar.update(self._task, description=line)
        if phase != self._phase and not err.is_terminal:
            err.print(line)
        self._phase = phase
