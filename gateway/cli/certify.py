"""`tunegate certify`."""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.common import AsJson, print_json
from gateway.errors import InputError
from gateway.site.cases import load_case

app = typer.Typer()


@app.command()
def certify(file: Annotated[Path, typer.Argument(metavar="CASE")], as_json: AsJson = False) -> None:
    """Test whether every setting in a case's kp_range and ki_range is stable on its own model, taken as exact."""
    case = load_case(file)
    from gateway.tuning.robust import certificate

    try:
        found = certificate.certify(case.model(), case.box(), 0.0, tight=True)
    except ValueError as error:
        raise InputError(f"{file}: element: {error}") from error
    if as_json:
        print_json({"certified": found.certified, "mu": found.mu})
    elif found.mu is None:
        print("Not certified: the model is unstable at the centre of the ranges.")
    elif found.certified:
        print(f"Certified: μ ≤ {found.mu:.3f}. Every setting in the ranges is stable on this linear model.")
    else:
        print(f"Not certified: the bound on μ is {found.mu:.3f}, and it must be below 1. Narrow the ranges.")
