"""`--style` and `--averaging`, which every command that plans a session takes."""

import math
import re
from typing import Annotated, Any

import typer

from gateway.errors import InputError
from gateway.tuning.aim import StyleName

AVERAGING_FORM = "LOOP[,band=N][,flow_change=N]"
Style = Annotated[StyleName | None, typer.Option("--style", help="Instead of the site's style.")]
AveragingLoops = Annotated[
    list[str] | None,
    typer.Option(
        "--averaging",
        metavar=AVERAGING_FORM,
        help="Tune this level for the smoothest output that keeps it within the band (PV units) after the flow "
        "change (output units). Repeat it for each such loop.",
    ),
]


def chosen_aim(style: StyleName | None, averaging: list[str] | None) -> dict[str, Any]:
    """The keys of a plan request. What was not chosen is left to the site file."""
    goals: dict[str, dict[str, Any]] = {}
    for text in averaging or ():
        # A loop's name may hold a comma, so only one that starts a `key=` divides.
        name, *settings = (part.strip() for part in re.split(r",(?=\s*[\w-]+\s*=)", text))
        if name in goals:
            raise InputError(f"--averaging: loop {name!r} is given twice")
        goals[name] = {"goal": "averaging"} | dict(_setting(each, text) for each in settings)
    return {key: value for key, value in (("style", style), ("goals", goals)) if value}


def _setting(setting: str, whole: str) -> tuple[str, float]:
    typed, value = (part.strip() for part in setting.split("=", 1))
    if (key := typed.replace("-", "_")) not in ("band", "flow_change"):
        raise InputError(f"--averaging {whole}: {typed} is unknown; write {AVERAGING_FORM}")
    try:
        number = float(value)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"--averaging {whole}: {typed} must be a number above 0, such as 2.5, not {value!r}")
    return key, number
