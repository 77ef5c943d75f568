"""What a record leaves open that a session's own samples do not. Each doubt becomes a rival model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.identify.observations import Observations
from gateway.tuning.identify.spread import CONFIDENT
from gateway.tuning.model import Element, Model
from gateway.tuning.recorded.signals import Storage


def with_record_doubts(estimate: Estimate, data: Observations, storage: Sequence[Storage]) -> Estimate:
    """`storage` is of the outputs, then of the PVs. The result has each valve's mean slope over its travel."""
    assert estimate.bends is not None and estimate.fit
    ends = 1 + estimate.bends * np.array([data.outputs.min(axis=1), data.outputs.max(axis=1)])
    mean = 1 / ends.prod(axis=0)
    model = _changed(estimate.model, mean)
    # An output may have moved at any time since the sample before.
    rivals = [model.delayed((1 - data.lateness) * data.step)]
    if estimate.bends.any():
        rivals += [_changed(estimate.model, end**-2) for end in ends]
    spans = [*np.ptp(data.outputs, axis=1), *(np.ptp(each.values) for each in data.readings)]
    if lost := float(np.linalg.norm([each.tolerance / span for each, span in zip(storage, spans, strict=True)])):
        # Compression errors follow the signal's shape, so they do not average out as noise does.
        for factor in np.exp([-2 * lost, 2 * lost]):
            rivals += [_changed(model, np.full(model.size, factor)), _changed(model, np.ones(model.size), factor**3)]
            rivals.append(_changed(model, np.ones(model.size), shift=np.log(factor) * data.window * data.step / 6))
    return replace(
        estimate,
        model=model,
        peers=tuple(_changed(peer, mean) for peer in estimate.peers),
        rivals=(
            *((_changed(rival, mean), distance) for rival, distance in estimate.rivals),
            *((rival, CONFIDENT) for rival in rivals),
        ),
    )


def _changed(model: Model, gains: Floats, slower: float = 1.0, shift: float = 0.0) -> Model:
    """With each input's gain scaled, all lags stretched, and the delays shifted."""

    def stretched(falling: tuple[float, ...], gain: float) -> tuple[float, ...]:
        return tuple((gain * np.array(falling) * slower ** np.arange(len(falling))[::-1]).tolist())

    def changed(e: Element | None, gain: float) -> Element | None:
        return e and Element(stretched(e.num, gain), stretched(e.den, 1.0), max(e.delay + float(shift), 0.0))

    return Model.of([[changed(*pair) for pair in zip(row, gains, strict=True)] for row in model.elements])
