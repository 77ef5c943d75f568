"""`tunegate design`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from gateway.cli.common import AsJson, SiteFile, naming, out, print_json
from gateway.cli.display import table
from gateway.site.loading import InputError, load_site
from gateway.site.schema import Site, Unit

if TYPE_CHECKING:
    from gateway.tuning.lqr.screening import Problem

app = typer.Typer()
STRUCTURES = ("full", "diagonal")


@app.command()
def design(
    file: SiteFile,
    unit: Annotated[str | None, typer.Option(help="The first unit with LQR weights by default.")] = None,
    as_json: AsJson = False,
) -> None:
    """Design a PID matrix by LQR on the site file's model, with no plant."""
    site = load_site(file)
    with naming(file):
        chosen = _unit_to_design(site, unit)
        result = design_unit(chosen) | {"time_unit": site.time_unit}
    if as_json:
        print_json(result)
    else:
        _show(result, [loop.name for loop in chosen.loops])


def design_unit(unit: Unit) -> dict[str, Any]:
    """The design of the unit's own structure is the proposal; the other is there to compare."""
    from gateway.tuning.lqr.realisation import DesignError

    assert unit.method.lqr
    designs: dict[str, dict[str, Any]] = {}
    for structure in STRUCTURES:
        try:
            designs[structure] = _certified_design(unit, structure)
        except DesignError as error:
            if structure == unit.method.lqr.structure:
                raise InputError(f"unit[{unit.name}].method.lqr: {error}") from error
            designs[structure] = {"error": str(error)}
    chosen = dict(designs[unit.method.lqr.structure])
    demand = {"structure": unit.method.lqr.structure, "demanded_margin": unit.tuning.margin}
    return {"proposal": chosen.pop("settings"), **chosen, **demand, **designs}


def _unit_to_design(site: Site, name: str | None) -> Unit:
    units = [unit for unit in site.units if name in (None, unit.name)]
    if not units:
        raise InputError(f"unit: {name!r} is not one of: {', '.join(unit.name for unit in site.units)}")
    return next((unit for unit in units if unit.method.lqr), None) or _refuse(units[0], "method.lqr", "its weights")


def _refuse(unit: Unit, key: str, purpose: str) -> NoReturn:
    raise InputError(f"unit[{unit.name}].{key}: is required, since the design needs {purpose}")


def _problem(unit: Unit) -> "Problem":
    import numpy as np

    from gateway.engine.briefing import limits_of, scale_of
    from gateway.plans.lqr import problem_of
    from gateway.tuning.settings import Settings

    options, loops = unit.method.lqr, unit.loops
    assert options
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
    model, scales = unit.model.model([loop.name for loop in loops]), np.array([scale_of(loop) for loop in loops])
    return problem_of(options, model, running, limits_of(unit, running), scales, unit.tuning.margin)


def _certified_design(unit: Unit, structure: str) -> dict[str, Any]:
    from gateway.plans.lqr import range_complaint
    from gateway.tuning.lqr.screening import screen
    from gateway.tuning.robust.certificate import certify
    from gateway.tuning.settings import Box

    problem = _problem(unit)
    found = screen(problem, diagonal=structure == "diagonal")
    certificate = certify(problem.model, Box.around(found.settings), unit.tuning.margin)
    warnings = [range_complaint(found, [loop.name for loop in unit.loops])] if found.out_of_range else []
    return found.to_json() | {"certified": certificate.certified, "warnings": warnings}


def _show(result: dict[str, Any], names: Sequence[str]) -> None:
    for structure in STRUCTURES:
        found = result[structure]
        role = "the proposal" if structure == result["structure"] else "for comparison"
        title = f"{structure.capitalize()} design, {role} (time unit: {result['time_unit']})"
        if "error" in found:
            out.print(f"{title}: {found['error']}\n")
            continue
        shown = table(title, "", "Output", *names)
        for gain in ("kp", "ki", "kd"):
            for i, row in enumerate(found["settings"][gain]):
                shown.add_row("" if i else gain, names[i], *(f"{each:.4g}" for each in row))
        rows = {f"log₁₀ R for {gain}": values for gain, values in found["log_r"].items()}
        if indices := found["indices"]:
            rows |= {"Iy": indices["iy"], "Iu": indices["iu"], "φ": [indices["phi"]]}
        shown.add_section()
        for label, values in rows.items():
            shown.add_row(label, "", *(f"{each:.4g}" for each in values))
        verdict = "Certified" if found["certified"] else "Not certified"
        out.print(shown, *found["warnings"], sep="\n")
        out.print(
            f"{verdict}: the disk margin is {found['disk_margin']:.2f} on this linear model, sampled and with its "
            f"true delays; the site demands {result['demanded_margin']:g}.\n"
        )
