"""`tunegate design`."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

from gateway.app.lqr_design import STRUCTURES, design_unit, unit_to_design
from gateway.cli.common import AsJson, SiteFile, naming, out, print_json, table
from gateway.site.loading import load_site

app = typer.Typer()


@app.command()
def design(
    file: SiteFile,
    unit: Annotated[str | None, typer.Option(help="The first unit with LQR weights by default.")] = None,
    as_json: AsJson = False,
) -> None:
    """Design a PID matrix by LQR on the site file's model, with no plant."""
    site = load_site(file)
    with naming(file):
        chosen = unit_to_design(site, unit)
        result = design_unit(chosen) | {"time_unit": site.time_unit}
    if as_json:
        print_json(result)
    else:
        _show(result, [loop.name for loop in chosen.loops])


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
