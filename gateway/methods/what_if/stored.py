"""An estimate as a session's evidence keeps it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.model import Model

KEYS = ("model", "model_errors", "model_doubts")


def doubts_of(estimate: Estimate) -> dict[str, Any]:
    return {
        "peers": [each.to_json() for each in estimate.peers],
        "rivals": [[each.to_json(), float(distance)] for each, distance in estimate.rivals],
        "noise": None if estimate.noise is None else estimate.noise.tolist(),
    }


def estimate_in(evidence: Mapping[str, Any]) -> Estimate:
    """The linear model with its uncertainty. The valves' backlash and curves are not kept."""
    model, errors, doubts = (evidence[key] for key in KEYS)
    return Estimate(
        Model.from_json(model),
        tuple(map(Model.from_json, doubts["peers"])),
        tuple((Model.from_json(each), distance) for each, distance in doubts["rivals"]),
        None if doubts["noise"] is None else np.array(doubts["noise"]),
        errors=tuple(errors),
    )
