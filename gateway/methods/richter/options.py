"""The table [unit.method.richter]."""

from typing import Annotated, Literal

from pydantic import Field

from gateway.tables import MethodTable, Whole

FEWEST_ITERATIONS = 3
Iterations = Annotated[Whole, Field(ge=FEWEST_ITERATIONS, le=200)]
Stage = Literal["steps", "cells", "columns"]


class RichterOptions(MethodTable):
    stages: tuple[Stage, ...] = Field(("steps", "cells", "columns"), min_length=1)
    """They run in this order, however they are listed."""
    cell_iterations: Iterations = 20
    """Experiments for each loop, the first of them on the settings that its search starts from."""
    column_iterations: Iterations = 80
    strategy: Annotated[Whole, Field(ge=1, le=2)] = 2
    """1 adds each column's couplings when its turn comes; 2 starts with all of them fed forward."""
