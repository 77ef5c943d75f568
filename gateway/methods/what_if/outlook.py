"""What a stored model says of chosen settings. It runs in a worker, which keeps what is slow to prepare."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from gateway.errors import RefusedError
from gateway.methods.task import TuningTask
from gateway.methods.trials import SettingsTable
from gateway.methods.what_if.choice import Chooser
from gateway.methods.what_if.question import Question
from gateway.methods.what_if.stored import estimate_in
from gateway.tables import Document
from gateway.tuning.experiment import Experiment
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.pid_blocks import Slot
from gateway.tuning.prediction import Prediction
from gateway.tuning.robust.loop import is_stable
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.route import Route
from gateway.tuning.search.simulation_setup import SimulationSetup
from gateway.tuning.settings import Box, Settings
from gateway.tuning.signoff import Signoff
from gateway.tuning.simulation import OperatingPoint

CURVE_POINTS = 200
UNSTABLE = "These settings are unstable on the model."


class FaceplateValue(Document):
    name: str
    loop: int
    source: int
    role: str
    running: float
    value: float


class Curves(Document):
    """One loop's PV and output, as deviations from rest, after a step of its own setpoint and of its own load."""

    setpoint_pv: list[float]
    setpoint_op: list[float]
    load_pv: list[float]
    load_op: list[float]


class Outlook(Document):
    """All of it is predicted. Before means the settings that run now."""

    faceplate: list[FaceplateValue]
    settings: SettingsTable
    prediction: Prediction
    margin_before: float
    margin: float
    """The disk margin."""
    demanded_margin: float
    """The site's, widened by the model's error."""
    obstacle: str | None
    """Why the settings cannot be tested. Planning also certifies the way to them, and can find another."""
    warning: str | None
    """A limit that they may break, which does not bar a test."""
    times: list[float]
    setpoint_steps: list[float]
    load_steps: list[float]
    before: list[Curves]
    after: list[Curves]
    """Empty where the settings are unstable."""


@dataclass(frozen=True)
class Subject:
    """A unit as it runs now, with a session's model. Equal keys promise that all the rest is equal in effect."""

    key: str
    task: TuningTask = field(compare=False)
    evidence: Mapping[str, Any] = field(compare=False)
    start: Settings = field(compare=False)
    slots: Mapping[str, Slot] = field(compare=False)


def outlook(subject: Subject, question: Question) -> Outlook:
    return _explorer(subject).outlook(question)


def certified(subject: Subject, question: Question) -> tuple[Route, str | None]:
    """The way to the settings, and a warning. Raises RefusedError with the reason if they cannot be tested."""
    explorer = _explorer(subject)
    settings = explorer.chooser.settings(question)
    route = route_to(subject.task, explorer.signoff.estimate, settings)
    return route, warning_of(explorer.signoff, settings, subject.task.names)


def route_to(task: TuningTask, estimate: Estimate, settings: Settings) -> Route:
    """To exactly these settings, or else RefusedError."""
    if obstacle := _obstacle(task, estimate, settings, disk_margin(estimate.model, settings)):
        raise RefusedError(obstacle)
    route = task.verifier(estimate, task.running).route_to(settings)
    if not route or route.target not in Box.around(settings):
        raise RefusedError("No way from the running settings to these could be certified. Try a smaller change.")
    return route


def warning_of(signoff: Signoff, settings: Settings, names: tuple[str, ...]) -> str | None:
    complaint = signoff.complaint(settings, names)
    return complaint and f"These settings break a limit of the tuner's own proposals: {complaint}."


def _obstacle(task: TuningTask, estimate: Estimate, settings: Settings, margin: float) -> str | None:
    if not task.blocks.writes(task.running, settings):
        return "These settings are running already, so there is nothing to test."
    if not margin:
        return f"{UNSTABLE} They cannot be certified."
    if margin < (demand := task.verifier(estimate, task.running).demand(settings)):
        return (
            f"These settings cannot be certified: their disk margin is {margin:.2f}, and {demand:.2f} is needed "
            f"({task.margin:g} for the site and the rest for the model's error). Slow them down."
        )
    return None


class _Explorer:
    def __init__(self, subject: Subject) -> None:
        task, estimate = subject.task, estimate_in(subject.evidence)
        if not is_stable(estimate.model, task.running):
            raise RefusedError("the running settings are unstable on this session's model, so it cannot judge a change")
        self._task, self._slots, self.signoff = task, subject.slots, task.signoff(estimate, task.running)
        self.chooser = Chooser(self.signoff, task.blocks, subject.start, task.names, subject.slots)
        still, aim = Experiment((), task.hold), task.aim
        setup = SimulationSetup(still, OperatingPoint.unlimited(len(task.names)), task.sample, task.hold)
        self._simulation = setup.simulation(estimate, still, task.running.dt)
        self._rest = self._simulation.run(task.running)
        self._kept = np.unique(np.linspace(0, len(self._rest) - 1, CURVE_POINTS).round().astype(int))
        self._steps = np.array([aim.setpoint_steps, np.where(aim.load_steps, aim.load_steps, aim.op_widths / 100)])
        self._before, self._margin = self._curves(task.running), disk_margin(estimate.model, task.running)

    def outlook(self, question: Question) -> Outlook:
        task, signoff, settings = self._task, self.signoff, self.chooser.settings(question)
        estimate, old, new = signoff.estimate, task.blocks.encode(task.running), task.blocks.encode(settings)
        margin = disk_margin(estimate.model, settings)
        return Outlook(
            faceplate=[
                FaceplateValue(name=name, loop=s.row, source=s.col, role=s.role, running=old[s], value=new[s])
                for name, s in self._slots.items()
            ],
            settings=SettingsTable.of(settings),
            prediction=signoff.prediction(task.names, settings if margin else None),
            margin_before=self._margin,
            margin=margin,
            demanded_margin=task.verifier(estimate, task.running).demand(settings) if margin else task.margin,
            obstacle=_obstacle(task, estimate, settings, margin),
            warning=warning_of(signoff, settings, task.names) if margin else None,
            times=(self._kept * self._rest.step).tolist(),
            setpoint_steps=self._steps[0].tolist(),
            load_steps=self._steps[1].tolist(),
            before=self._before,
            after=self._curves(settings) if margin else [],
        )

    def _curves(self, settings: Settings) -> list[Curves]:
        curves = []
        for i in range(settings.size):
            found = {}
            for k, kind in enumerate(("setpoint", "load")):
                inputs = np.zeros((2, len(self._rest), settings.size))
                inputs[k, 1:, i] = self._steps[k, i]
                trace = self._simulation.driven(settings, *inputs)
                for name, values in (("pv", trace.pv), ("op", trace.op)):
                    found[f"{kind}_{name}"] = [float(f"{each:.4g}") for each in values[self._kept, i].tolist()]
            curves.append(Curves(**found))
        return curves


_explorer = lru_cache(4)(_Explorer)
