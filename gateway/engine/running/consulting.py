"""Gives the monitor's stretches the treatment of an `observe` session: the same task, form check and worker."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import structlog

from gateway.engine.planning.drafting import Options, draft_plan
from gateway.engine.planning.task import task_for
from gateway.engine.running.form_check import check_forms, form_notes
from gateway.engine.running.workers import Worker
from gateway.errors import AbortError, InputError, RefusedError
from gateway.links.unit_io import UnitIO, Values
from gateway.methods.observe.advice import Advice
from gateway.methods.observe.reasoning import advise
from gateway.methods.observe.stretches import Stretch
from gateway.store.accounts import GATEWAY
from gateway.tuning.trace import noise_level

log = structlog.get_logger()


async def consult(
    workers: Callable[[], Worker], unit_io: UnitIO, values: Values, stretches: Sequence[Stretch], moves: tuple[int, ...]
) -> Advice:
    """Raises RefusedError while the unit is in no state to be planned for."""
    if not all(unit_io.in_auto(values)):
        raise RefusedError(f"{unit_io.unit.name} is not in auto")
    try:
        plan = draft_plan(unit_io, values, Options(method="observe"), GATEWAY)
        task = task_for(unit_io, plan, values, noise_level(stretches[-1].trace().pv), 0.0, ())
        # Under a wrong form in the site file, the numbers to enter would be wrong too.
        confirmed = set[int]().union(*(check_forms(unit_io, each.trace(), task.running) for each in stretches))
    except (InputError, AbortError) as error:
        return Advice("withheld", f"No advice can be given: {error}", moves)
    worker = workers()
    try:
        advice: Advice = await worker.submit(partial(advise, task, stretches, moves))
    except Exception:
        # The same data would fail again, so this must count as an answer.
        log.exception("advice_failed", unit=unit_io.unit.name)
        return Advice("withheld", "The model could not be computed; see the log. More changes bring a new try.", moves)
    finally:
        worker.close()
    notes = form_notes(unit_io, confirmed) if advice.settings else []
    return replace(advice, words=" ".join([advice.words, *notes]))
