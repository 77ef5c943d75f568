"""An LQR design on a site file's model, with no plant."""

from typing import Any, NoReturn

import numpy as np

from gateway.engine.planning.ranges import limits_of
from gateway.errors import InputError
from gateway.methods.lqr.options import LqrOptions
from gateway.methods.lqr.procedure import problem_of, range_complaint
from gateway.methods.lqr.realisation import DesignError
from gateway.methods.lqr.screening import DesignSpec, screen
from gateway.site.schema import Site, Unit
from gateway.tuning.robust.certificate import certify
from gateway.tuning.settings import Box, Settings

STRUCTURES = ("full", "diagonal")


def design_unit(unit: Unit) -> dict[str, Any]:
    """The design of the unit's own structure is the proposal; the other is there to compare."""
    own = _options(unit).structure
    designs: dict[str, dict[str, Any]] = {}
    for structure in STRUCTURES:
        try:
            designs[structure] = _certified_design(unit, structure)
        except DesignError as error:
            if structure == own:
                raise InputError(f"unit[{unit.name}].method.lqr: {error}") from error
            designs[structure] = {"error": str(error)}
    chosen = dict(designs[own])
    demand = {"structure": own, "demanded_margin": unit.tuning.margin}
    return {"proposal": chosen.pop("settings"), **chosen, **demand, **designs}


def unit_to_design(site: Site, name: str | None) -> Unit:
    units = [unit for unit in site.units if name in (None, unit.name)]
    if not units:
        raise InputError(f"unit: {name!r} is not one of: {', '.join(unit.name for unit in site.units)}")
    return next((unit for unit in units if unit.method.of("lqr")), units[0])


def _options(unit: Unit) -> LqrOptions:
    options = unit.method.of("lqr")
    return options if isinstance(options, LqrOptions) else _refuse(unit, "method.lqr", "its weights")


def _refuse(unit: Unit, key: str, purpose: str) -> NoReturn:
    raise InputError(f"unit[{unit.name}].{key}: is required, since the design needs {purpose}")


def _problem(unit: Unit) -> DesignSpec:
    options, loops = _options(unit), unit.loops
    if not unit.model:
        _refuse(unit, "model", "a model of the plant")
    if not options.proportional and not options.running:
        _refuse(unit, "method.lqr.running", "the PI gains to which it adds the derivative")
    kp, ki = (options.running.kp, options.running.ki) if options.running else ([0.0] * len(loops),) * 2
    running = Settings.of(
        kp,
        ki,
        dt=[loop.period or unit.scan_time for loop in loops],
        b=[loop.weight for loop in loops],
        tf=[loop.derivative_filter for loop in loops],
    )
    model, scales = unit.model.model([loop.name for loop in loops]), np.array([loop.scale for loop in loops])
    return problem_of(options, model, running, limits_of(unit, running), scales, unit.tuning.margin)


def _certified_design(unit: Unit, structure: str) -> dict[str, Any]:
    problem = _problem(unit)
    found = screen(problem, diagonal=structure == "diagonal")
    certificate = certify(problem.model, Box.around(found.settings), unit.tuning.margin)
    warnings = [range_complaint(found, [loop.name for loop in unit.loops])] if found.out_of_range else []
    return found.to_json() | {"certified": certificate.certified, "warnings": warnings}
