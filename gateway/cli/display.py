"""Plans, progress and results in the terminal."""

from collections.abc import Collection
from itertools import groupby
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from gateway.cli.common import err, out, print_json, table
from gateway.engine.documents import Session
from gateway.store.store import Store
from gateway.tuning.settings import GAINS, Parameter
from gateway.web.wording import advice as advice_wording
from gateway.web.wording import measured, predicted
from gateway.web.wording import plan as plan_wording
from gateway.web.wording.sheets import Sheet, SheetRow, change
from gateway.web.wording.terms import EXPLAINED_FIRST, not_restored, span, span_of_seconds, time_spent


def show_plan(session: Session, console: Console) -> None:
    plan = session.plan
    console.print(f"Session {session.id}: tune {plan.unit} by {plan.method}, asked by {plan.requested_by}")
    sections = {
        "What moves": plan_wording.what_moves(plan),
        "How long": [plan_wording.how_long(plan)],
        "What it aims for": plan_wording.aims(plan),
        "Limits on new settings": plan_wording.limits(plan),
        "What stops it" + " and restores the unit" * (not plan.watches): plan_wording.what_stops_it(plan),
        "Warnings": plan.warnings,
    }
    for heading, lines in sections.items():
        if lines:
            console.print(f"\n{heading}", *(f"  {line}" for line in lines), sep="\n")
    writes = table("\nTags that may be written", "Signal", "Tag", "Now", "Lowest", "Highest")
    for each in plan.writes:
        writes.add_row(each.signal, each.tag, *(f"{value:.5g}" for value in (each.now, each.low, each.high)))
    if plan.writes:
        console.print(writes)


def show_result(session: Session, console: Console) -> None:
    reason, spent = session.reason, time_spent(session)
    first, second = (reason, spent) if reason and session.state in EXPLAINED_FIRST else (spent, reason)
    console.print(f"Session {session.id} is {session.state}: {first}")
    for line in filter(None, [second, *measured.trips(session), *(n for n in session.notes if n != reason)]):
        console.print(line)
    for line in not_restored(session):
        console.print(line)
    for signal in session.left_alone:
        console.print(f"{signal} was changed by someone else, and left alone.")
    proposed = session.proposal != session.baseline
    if proposed:
        for line in measured.losses(session) + predicted.losses(session):
            console.print(line)
        _show_sheet(_settings_sheet(session), console)
    if (advice := session.advice) and advice.settings:
        _show_sheet(advice_wording.entries_sheet(advice, session.plan.loops, session.time_unit), console)
        for line in advice_wording.way(advice, session.plan.loops, session.time_unit) + predicted.losses(session):
            console.print(line)
    if proposed or session.state in EXPLAINED_FIRST:
        for make in (measured.confirmation_sheet, predicted.prediction_sheet, measured.experiments_sheet):
            if sheet := make(session):
                _show_sheet(sheet, console)


def print_result(session: Session, as_json: bool, keys: Collection[str] | None = None) -> None:
    """With `keys`, the JSON has only those."""
    if as_json:
        print_json({key: value for key, value in session.to_json().items() if keys is None or key in keys})
    else:
        show_result(session, out)


def finish(session: Session, as_json: bool, keys: Collection[str] | None = None) -> None:
    """Prints the result, and exits 1 when the session was aborted."""
    print_result(session, as_json, keys)
    if session.outcome == "aborted":
        raise SystemExit(1)


def save_report(path: Path, store: Store, session: Session) -> None:
    """A report that cannot be written must not cost the result."""
    from gateway.web.review.report import render_report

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
    old, new = session.baseline.settings(), session.proposal.settings()
    names, rows = [loop.name for loop in session.plan.loops], []
    for i, name in enumerate(names):
        gains = {
            Parameter(gain, i, j): gain if i == j else f"{gain} from {other}"
            for j, other in enumerate(names)
            for gain in GAINS
        }
        values = [(label, old[each], new[each]) for each, label in gains.items() if old[each] or new[each]]
        others = Parameter("b", i, i), Parameter("dt", i, i)
        values += [(each.name, old[each], new[each]) for each in others if old[each] != new[each]]
        rows += [SheetRow(name, label, (f"{was:.4g}", f"{now:.4g}", change(was, now))) for label, was, now in values]
    explanation = f"In parallel form (time unit: {session.time_unit})."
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
        if not (progress := session.progress):
            return
        phase = progress.phase + (f". RESTORE IS FAILING: {progress.alarm}" if progress.alarm else "")
        line, done, left = phase, progress.plant_time, progress.seconds_left
        if done and left:
            line += f" ({span(done, session.time_unit)} of plant time; up to {span_of_seconds(round(left))} left)"
            self._bar.update(self._task, completed=done / (done + (progress.time_left or 0)))
        self._bar.update(self._task, description=line)
        if phase != self._phase and not err.is_terminal:
            err.print(line)
        self._phase = phase
