"""From stretches to advice, by a guided session's identification and limits. It is heavy, and runs in a worker."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gateway.methods.guided.knowledge import TOO_NOISY, Knowledge
from gateway.methods.observe.advice import Advice, Entry
from gateway.methods.observe.delays import with_longer_delays
from gateway.methods.observe.stretches import Stretch
from gateway.methods.task import TuningTask
from gateway.methods.trials import SettingsTable
from gateway.tuning.identify.estimate import Estimate, IdentificationError, estimate_from
from gateway.tuning.identify.joining import joined
from gateway.tuning.pid_blocks import PidBlocks
from gateway.tuning.search.trials import TrialRun
from gateway.tuning.settings import Settings

MORE = "More setpoint changes are needed; larger ones, made while the unit is calm, help most."


def advise(task: TuningTask, stretches: Sequence[Stretch], moves: tuple[int, ...]) -> Advice:
    home = task.running
    try:
        estimate = _estimate(task, stretches)
    except IdentificationError:
        return Advice("learning", f"No model explains the setpoint changes so far. {MORE}", moves)
    # The site's weights apply to its test steps, so with no steps there is nothing to weigh.
    task = replace(task, weighted=task.weighted and bool(task.experiment.steps))
    known = Knowledge(task, home, estimate, (TrialRun(home, None, "baseline"),), (None,))
    step, worst = known.next_step(), int(np.argmax(estimate.errors))
    doubt = f"The response of {task.names[worst]} is known only to {estimate.errors[worst]:.0%}"
    advice = Advice(
        "learning",
        f"{doubt}, so no settings are sure to be both better and safe. {MORE}",
        moves,
        running=SettingsTable.of(home),
        model=estimate.model.to_json(),
        model_errors=estimate.errors,
    )
    if step.obstacle:
        words = f"{step.obstacle} That is predicted, not measured."
        return advice if TOO_NOISY in step.obstacle else replace(advice, status="no_better", words=words)
    route = step.suggestion.route
    # No trial will confirm these settings, so the gain must hold over the model's whole uncertainty.
    if not (route and (benefit := known.sure_benefit(route.target))):
        return advice
    way = [home, *(hop.target for hop in route.hops)]
    return replace(
        advice,
        status="suggested",
        words=f"Predicted, not measured: {benefit}.",
        settings=SettingsTable.of(route.target),
        entries=_entries(task.blocks, home, route.target),
        steps=tuple(entry for old, new in pairwise(way) for entry in _entries(task.blocks, old, new)),
        prediction=step.prediction,
    )


def _entries(blocks: PidBlocks, old: Settings, new: Settings) -> tuple[Entry, ...]:
    held = blocks.encode(old)
    return tuple(Entry(*each.slot, float(held[each.slot]), float(each.value)) for each in blocks.writes(old, new))


def _estimate(task: TuningTask, stretches: Sequence[Stretch]) -> Estimate:
    data = joined([each.trace() for each in stretches], task.point.op_limits, task.scales, task.blocks.scan, task.hold)
    estimate = estimate_from(data, [task.running], link_delay=task.link_delay, seed=task.seed)
    return with_longer_delays(estimate, data, task.running, task.link_delay)
