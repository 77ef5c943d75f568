"""Short methods that between them make every kind of write, and a worker that remembers its certificates."""

import asyncio
import pickle
from dataclasses import replace

from gateway.methods.cascade.procedure import moves_of_cascade
from gateway.methods.cascade.view import LoopView, task_of_loop
from gateway.methods.planned_moves import PlannedMoves
from gateway.methods.registry import Method
from gateway.methods.requests import Findings, Mark, Move, Observe, SetMode, Tune, Unwind
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Element, Model
from gateway.tuning.settings import Parameter
from tests.support.rig import FLOW

_results = {}


def _route(task, model=FLOW, kp=0.6, ki=0.3):
    key = repr((task.running, task.limits))
    if key not in _results:
        wanted = task.running.with_values([(Parameter("kp", 0, 0), kp), (Parameter("ki", 0, 0), ki)])
        _results[key] = task.verifier(Estimate(model), task.running).route_to(wanted)
    return _results[key]


def trial(task):
    home = yield Mark()
    yield Tune(route := _route(task))
    steps = yield Mark()
    for kind, offset in (("setpoint", 2.0), ("load", 1.0), ("setpoint", 0.0), ("setpoint", 1.5)):
        yield Move(0, kind, offset)
        yield Observe(4)
    yield Unwind(steps)
    yield Unwind(home)
    yield Observe(2)
    return Findings((Tune(route, trial=False),))


def relay(task):
    """From auto or from manual; it ends with the loop closed on new settings."""
    actions = [SetMode(0, auto=False)] * task.auto[0]
    if actions:
        yield actions[0]
    for offset in (3.0, -2.0, 3.0):
        yield Observe(3)
        yield Move(0, "output", offset)
    actions += [Tune(_route(task), trial=False), SetMode(0, auto=True)]
    yield actions[-2]
    yield actions[-1]
    yield Observe(3)
    yield Move(0, "setpoint", 2.0)
    yield Observe(6)
    return Findings(tuple(actions))


def _route_of_loop(task, loop, *aim):
    key = repr((task.running, task.limits, loop))
    if key not in _results:
        route = LoopView(loop, "", task.running, 0, []).routed(_route(task_of_loop(task, loop), *aim))
        _results[key] = replace(route, inner_settings=task.running.of_loops([0]) if loop else None)
    return _results[key]


def cascade(task):
    """Opens the cascade twice. It is closed once by request, and once by unwinding. Loop 1 feeds loop 0."""
    home, slope = (yield Mark()), task.cascade.slope
    for closing in ([SetMode(0, auto=True, cascade=True), SetMode(1, auto=True), Observe(2)], []):
        for request in (SetMode(1, auto=False), SetMode(0, auto=True), Tune(_route_of_loop(task, 0))):
            yield request
        for offset in (-1.0, 1.0):
            yield Move(0, "setpoint", offset)
            yield Observe(3)
        for request in (*closing, Unwind(home)):
            yield request
    heat = Model.of([[Element.from_lags(slope, [8.0, 3.0], delay=2.0)]])
    yield Tune(route := _route_of_loop(task, 1, heat, 0.5 / slope, 0.06 / slope))
    yield Move(1, "setpoint", 2.0)
    yield Observe(4)
    return Findings((Tune(route, trial=False),))


def _cascade_moves(situation):
    return replace(moves_of_cascade(situation), needs_quiet=False)


def _moves(manual_tests):
    return lambda situation: PlannedMoves(60.0, 900.0, situation.experiment.steps, manual_tests, needs_quiet=False)


PROCEDURES = {"trial": Method(trial, "a trial", _moves(())), "relay": Method(relay, "a relay test", _moves((0,)))}
PROCEDURES["cascade"] = replace(PROCEDURES["trial"], on_cascade=Method(cascade, "a cascade", _cascade_moves))


class RememberingWorker:
    """Rechecking the same certificates would take most of a history's time."""

    def submit(self, call):
        route, _, current, *rest = call.args
        key = pickle.dumps((id(route), repr(current), rest))
        if key not in _results:
            _results[key] = call()
        future = asyncio.get_running_loop().create_future()
        future.set_result(_results[key])
        return future

    def close(self):
        pass
