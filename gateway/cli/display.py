"""Plans, progress and results in the terminal."""

from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from gateway.cli.common import err, out, print_json
from gateway.store.store import Store
from gateway.web.wording import (
    compared_trials,
    how_long,
    losses,
    span,
    span_of_seconds,
    time_spent,
    what_moves,
    what_stops_it,
)

Session = dict[str, Any]


def table(title: str, *headings: str) -> Table:
    return Table(*headings, title=title, title_justify="left", box=box.SIMPLE_HEAD)


def show_plan(session: Session, console: Console) -> None:
    plan = session["plan"]
    console.print(f"Session {session['id']}: tune {plan['unit']} by {plan['method']}, asked by {plan['requested_by']}")
    sections = {
        "What moves": what_moves(plan),
        "How long": [how_long(plan)],
        "What stops it and restores the unit": what_stops_it(plan),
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
    console.print(f"Session {session['id']} is {session['state']}: {time_spent(session)}")
    for line in filter(None, [session["reason"], *session["notes"]]):
        console.print(line)
    for signal in session["left_alone"]:
        console.print(f"{signal} was changed by someone else, and left alone.")
    if session["proposal"] != session["baseline"]:
        console.print(*losses(session, compared_trials(session)), _before_and_after(session), sep="\n")


def finish(session: Session, as_json: bool) -> None:
    """Prints the result, and exits 1 when the session was aborted."""
    if as_json:
        print_json(session)
    else:
        show_result(session, out)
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


def _before_and_after(session: Session) -> Table:
    old, new = session["baseline"], session["proposal"]
    names = [loop["name"] for loop in session["plan"]["loops"]]
    measured = compared_trials(session)
    result = table(f"\nBefore and after (time unit: {session['time_unit']})", "Loop", "", "Before", "After", "Change")
    for i, name in enumerate(names):
        rows = [
            (gain if i == j else f"{gain} from {other}", old[gain][i][j], new[gain][i][j])
            for j, other in enumerate(names)
            for gain in ("kp", "ki", "kd")
        ]
        rows = [row for row in rows if row[1] or row[2]]
        rows += [(key, old[key][i], new[key][i]) for key in ("b", "dt") if old[key][i] != new[key][i]]
        if measured:
            for key, label in (("iae", "error (IAE)"), ("tv", "valve travel (TV)")):
                rows.append((label, measured[0]["metrics"][key][i], measured[1]["metrics"][key][i]))
        for number, row in enumerate(rows):
            result.add_row("" if number else name, *_compared(*row), end_section=number == len(rows) - 1)
    if measured:
        result.add_row("all", *_compared("cost", measured[0]["cost"], measured[1]["cost"]))
    return result


def _compared(label: str, before: float, after: float) -> tuple[str, ...]:
    return label, f"{before:.4g}", f"{after:.4g}", f"{after / before - 1:+.0%}" if before else ""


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
