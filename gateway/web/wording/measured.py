"""What a session's experiments showed on the plant."""

from typing import NamedTuple

from gateway.engine.documents import Plan, PlannedLoop, Session, Trial
from gateway.web.wording.sheets import ALL_LOOPS, Cell, Loss, Sheet, SheetRow, change, losses_in_words
from gateway.web.wording.terms import NOTABLE_LOSS, amount

MEASURES = {"iae": "error (IAE)", "tv": "valve travel"}


class Confirmed(NamedTuple):
    """A last confirmation, and what it may be compared with."""

    trial: Trial
    baseline: Trial | None
    """None where the old settings were replayed under the confirmation's own moves and load."""

    loops: tuple[int, ...]
    """Those that it measured."""

    def pair(self, measure: str, loop: int) -> tuple[float, float]:
        before = self.baseline.metrics if self.baseline else self.trial.replayed
        assert before and self.trial.metrics
        place = self.loops.index(loop)
        return before[measure][place], self.trial.metrics[measure][place]


def experiments(session: Session) -> list[tuple[int, Trial]]:
    """Numbered from 1. Settings that ran with no experiment are left out."""
    ran = (each for each in session.trials if each.samples or each.cost is not None or each.tripped)
    return list(enumerate(ran, start=1))


def confirmations(session: Session) -> list[Confirmed]:
    """One at most, except in a cascade: there each loop that is to change has its own."""
    every = tuple(range(len(session.plan.loops)))
    if not session.plan.opening:
        return list(filter(None, [_confirmed(session, session.trials, every)]))
    old, new = session.baseline.settings(), session.proposal.settings()
    shown = [i for i in every if new == old or new.of_loops([i]) != old.of_loops([i])]
    return list(filter(None, (_confirmed(session, [t for t in session.trials if t.loop == i], (i,)) for i in shown)))


def _confirmed(session: Session, trials: list[Trial], loops: tuple[int, ...]) -> Confirmed | None:
    latest = {trial.purpose: trial for trial in trials}
    trial, baseline = latest.get("confirmation"), latest.get("baseline")
    if not (trial and trial.metrics):
        return None
    if trial.replayed:
        return Confirmed(trial, None, loops)
    # A random test makes other moves each time, so its experiments say nothing of each other.
    return Confirmed(trial, baseline, loops) if baseline and baseline.metrics and not session.plan.test else None


def found_is_proposed(session: Session) -> bool:
    """Where loops had to be closed, the proposal may be the settings that closed them, and not what was found."""
    if all(loop.auto for loop in session.plan.loops):
        return bool(session.changes or (session.advice and session.advice.settings))
    starts = [trial.settings for trial in session.trials if trial.purpose == "baseline"]
    return session.proposal not in (session.baseline, *starts)


def meaning_of_old(session: Session) -> str:
    closed = not all(loop.auto for loop in session.plan.loops)
    return " The old settings here are those that closed the loops." if closed else ""


def cost_doubt(trial: Trial) -> float:
    """Two standard deviations, as a share of the old settings' cost; 0 where it is not known."""
    return 2 * (trial.cost_spread or 0.0) * (trial.cost or 0.0)


def cost_change(trial: Trial) -> str:
    doubt = cost_doubt(trial)
    return change(1.0, trial.cost or 0.0) + (f" ± {max(round(100 * doubt), 1)}%" if doubt else "")


def confirmed_change(session: Session) -> str:
    last = next((trial for trial in reversed(session.trials) if trial.purpose == "confirmation"), None)
    return cost_change(last) if last and last.cost is not None else ""


def trips(session: Session) -> list[str]:
    return [
        f"Experiment {number} ({_purpose(trial, session)}) tripped a guard: {trial.tripped}"
        for number, trial in experiments(session)
        if trial.tripped
    ]


def losses(session: Session) -> list[str]:
    """What the proposal made worse."""
    if not found_is_proposed(session):
        return []
    every = [
        Loss(loop.name, name, after / before)
        for found in confirmations(session)
        for i, loop in enumerate(session.plan.loops)
        if i in found.loops
        for measure, name in MEASURES.items()
        for before, after in [found.pair(measure, i)]
        if _is_loss(session, loop, measure, before, after)
    ]
    return losses_in_words(every, "measured")


def in_brief(session: Session, i: int) -> dict[str, Cell]:
    """One loop's changes in the confirmation, by label."""
    loop = session.plan.loops[i]
    return {
        label: Cell("", change(*pair), "" if found.baseline else "vs replay", _is_loss(session, loop, measure, *pair))
        for found in confirmations(session)
        if i in found.loops
        for measure, label in (("iae", "Error"), ("tv", "Valve travel"))
        for pair in [found.pair(measure, i)]
    }


def error_ratios(session: Session) -> dict[int, float]:
    """New over old, by loop."""
    pairs = {i: found.pair("iae", i) for found in confirmations(session) for i in found.loops}
    return {i: after / before for i, (before, after) in pairs.items() if before}


def _is_loss(session: Session, loop: PlannedLoop, measure: str, before: float, after: float) -> bool:
    """An averaging loop is meant to let its level go, and the default aim to move a sluggish valve more."""
    guarded = ("iae", "tv") if session.plan.weighted else ("iae",)
    return measure in (("tv",) if loop.averaging else guarded) and after > NOTABLE_LOSS * before > 0


def confirmation_sheet(session: Session) -> Sheet | None:
    if not (every := confirmations(session)):
        return None
    if every[0].baseline:
        old, explanation = "Old, measured", "The same experiment ran on the old settings and in the confirmation."
    else:
        old = "Old, replayed"
        explanation = (
            "The confirmation ran on the plant. The old settings are replayed on the model, under the same moves and "
            "the load estimated from that run. ± is two standard deviations."
        )
    new = "New" if found_is_proposed(session) else "Tried"
    explanation += meaning_of_old(session)
    if session.plan.opening:
        explanation += (
            " The inner loop ran with the outer one held; the outer, old and new, over the new inner settings."
        )
    rows = [row for found in every for row in _confirmation_rows(session, found)]
    return Sheet("Measured on the plant", explanation, ("Loop", "", old, f"{new}, measured", "Change"), rows)


def _confirmation_rows(session: Session, found: Confirmed) -> list[SheetRow]:
    plan, rows = session.plan, []
    for i in found.loops:
        loop = plan.loops[i]
        for measure, unit in _units(loop, plan).items():
            before, after = found.pair(measure, i)
            figures = amount(before, "", digits=3), amount(after, "", digits=3), change(before, after)
            warning = "worse" if _is_loss(session, loop, measure, before, after) else ""
            name = MEASURES[measure]
            rows.append(
                SheetRow(loop.name, ", ".join(filter(None, [name[0].upper() + name[1:], unit])), figures, warning)
            )
    if found.trial.cost is not None:
        group = ALL_LOOPS if found.trial.loop is None else plan.loops[found.trial.loop].name
        rows.append(SheetRow(group, "Cost", ("1", f"{found.trial.cost:.2f}", cost_change(found.trial))))
    return rows


def _units(loop: PlannedLoop, plan: Plan) -> dict[str, str]:
    time = "" if plan.time_unit == "dimensionless" else plan.time_unit
    if plan.relative:
        return {"iae": f"{time} at 100% error".strip(), "tv": "full strokes"}
    return {"iae": f"{loop.pv_unit or 'PV'} × {time}".strip(" ×"), "tv": loop.op_unit}


def experiments_sheet(session: Session) -> Sheet | None:
    """For a random test, whose trials each have a prediction of their own."""
    numbered = experiments(session)
    if not session.plan.test or len(numbered) < 2:
        return None
    rows = []
    for number, trial in numbered:
        has_cost, expected = trial.cost is not None and trial.purpose != "baseline", trial.expected_cost
        figures = cost_change(trial) if has_cost else "", "" if expected is None else change(1.0, expected)
        rows.append(SheetRow(str(number), _purpose(trial, session), figures, "tripped" if trial.tripped else ""))
    explanation = "The change in cost from the old settings, under each experiment's own moves and load."
    return Sheet("Experiments", explanation, ("No.", "Purpose", "Measured", "Predicted"), rows)


def _purpose(trial: Trial, session: Session) -> str:
    purpose = "identification" if trial.purpose == "baseline" and session.plan.test else trial.purpose
    return purpose if trial.loop is None else f"{purpose}, {session.plan.loops[trial.loop].name}"
