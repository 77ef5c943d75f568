"""`tunegate check`."""

import asyncio
from typing import Annotated, Any

import typer

from gateway.app.site_check import inspect_site
from gateway.app.sites import with_protocol
from gateway.cli.common import AsJson, Protocol, SiteFile, naming, out, print_json, table
from gateway.site.loading import load_site

app = typer.Typer()


@app.command()
def check(
    file: SiteFile,
    protocol: Annotated[Protocol | None, typer.Option(help="Use the site's connection of this kind.")] = None,
    as_json: AsJson = False,
) -> None:
    """Connect read-only and check every tag. Exits 1 if anything is wrong."""
    site = load_site(file)
    with naming(file):
        units = asyncio.run(inspect_site(with_protocol(site, protocol)))
    good = not any(unit["problems"] for unit in units)
    if as_json:
        print_json({"ok": good, "time_unit": site.time_unit, "settings": units[0]["settings"], "units": units})
    else:
        for unit in units:
            _show(unit, site.time_unit)
    raise typer.Exit(0 if good else 1)


def _show(unit: dict[str, Any], time_unit: str) -> None:
    if unit["tags"]:
        tags = table(f"Unit {unit['name']}", "Signal", "Tag", "Value")
        for tag in unit["tags"]:
            tags.add_row(tag["signal"], tag["tag"], tag["problem"] or f"{tag['value']:.6g}")
        out.print(tags)
    if settings := unit["settings"]:
        loops = table(
            f"Running settings, parallel form (time unit: {time_unit})",
            "Loop",
            "Mode",
            "kp",
            "ki",
            "kd",
            "b",
            "dt",
        )
        for i, loop in enumerate(unit["loops"]):
            values = [settings[key][i][i] for key in ("kp", "ki", "kd")] + [settings[key][i] for key in ("b", "dt")]
            loops.add_row(loop["name"], loop["mode"], *(f"{value:.5g}" for value in values))
        out.print(loops)
    for problem in (*(unit["problems"] or [f"{unit['name']}: every tag is good."]), *unit["warnings"]):
        out.print(problem)
