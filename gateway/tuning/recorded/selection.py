"""What a record offers for identification: its outside moves, and the samples that can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gateway.tuning.arrays import Floats
from gateway.tuning.identify.estimate import IdentificationError
from gateway.tuning.identify.observations import FINEST, Observations, PvSamples
from gateway.tuning.recorded.moves import find_moves
from gateway.tuning.recorded.outages import Outage, find_outages
from gateway.tuning.recorded.runs import Mask, Samples, runs, within_runs
from gateway.tuning.recorded.signals import Evenly
from gateway.tuning.recorded.stretches import FEWEST_SAMPLES, find_stretches

BRIDGED = 30
"""Samples. A stretch goes on across a shorter outage, without its readings."""


@dataclass(frozen=True)
class Selection:
    data: Evenly
    before: Floats | None
    """The outputs on which the plant rested until the first sample, if that is known."""
    outages: list[Outage]
    good: Mask
    moves: Floats
    """Their sizes: shape (outputs, samples)."""
    inferred: bool

    @classmethod
    def of(cls, data: Evenly, before: Floats | None, names: Sequence[str]) -> Self:
        """`names` are the outputs'. Raises IdentificationError."""
        ops, pvs = len(data.ops), len(data.pvs)
        found = {Outage(*run, "no data") for run in runs(~data.known)}
        for i in range(max(ops, pvs)):
            # A compressed PV stands still or jumps by design.
            regular = data.storage[ops + i % pvs].kind == "regular"
            found |= {o for o in find_outages(data.ops[i % ops], data.pvs[i % pvs]) if regular or o.cause == "shutdown"}
        good, moves, inferred = np.ones_like(data.known), [], False
        for start, end, _ in found:
            good[start:end] = False
        if np.count_nonzero(good) < FEWEST_SAMPLES:
            raise IdentificationError(f"a model needs at least {FEWEST_SAMPLES} samples of the running plant")
        for i, (name, op) in enumerate(zip(names, data.ops, strict=True)):
            pv = np.interp(np.arange(len(good)), np.flatnonzero(good), data.pvs[i % pvs][good])
            sizes, guessed = find_moves(op, pv, ~within_runs(~good, BRIDGED), data.sps[i], data.autos[i])
            sizes[0] = 0.0 if before is None else abs(op[0] - before[i])
            if not sizes.any():
                raise IdentificationError(f"too little excitation: {name} {_why_not(op, data.sps[i])}")
            moves.append(sizes)
            inferred |= guessed and not sizes[0]
        return cls(data, before, sorted(found), good, np.array(moves), inferred)

    def stretches(self, reach: int) -> list[tuple[int, int]]:
        """Raises IdentificationError."""
        found = find_stretches(self.moves, ~within_runs(~self.good, BRIDGED), reach)
        if not found:
            raise IdentificationError("too little excitation: every move lies at the edge of a gap or a shutdown")
        return found

    def rests_at(self, sample: int) -> bool:
        return self.before is not None and sample == 0

    def observations(
        self, pvs: Sequence[int], stretches: Sequence[tuple[int, int]], window: int, lateness: float
    ) -> tuple[Observations, Samples]:
        """The stretches in a row, each after a window in which its first output is held. With each sample's place
        in the record. Raises IdentificationError."""
        data, lead = self.data, window
        places = np.concatenate([np.r_[np.full(lead, start), start:end] for start, end in stretches])
        real = np.flatnonzero(np.concatenate([np.arange(-lead, end - start) >= 0 for start, end in stretches]))
        firsts = real[np.diff(real, prepend=-1) > 1].tolist()
        outputs, at_rest = data.ops.take(places, axis=1), self.rests_at(stretches[0][0])
        if at_rest and self.before is not None:
            outputs[:, :lead] = self.before[:, None]
        outputs -= outputs[:, :1].copy()
        spans = np.ptp(outputs, axis=1)
        if not spans.all() or np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(outputs)))[0] < 1e-3:
            raise IdentificationError(
                "too little excitation: the outputs move together, so their effects cannot be told apart"
            )
        room = np.array([outputs.min(axis=1) - spans / 2, outputs.max(axis=1) + spans / 2])
        readings = tuple(self._readings(pv, places, real, window) for pv in pvs)
        observed = Observations(
            data.step,
            window,
            outputs,
            np.zeros_like(outputs),
            room,
            lateness,
            readings,
            seams=tuple(firsts[1:]),
            unknown_pasts=tuple(firsts[at_rest:]),
            at_rest=at_rest,
            # What compression loses of a small move looks like backlash.
            ideal_valves=any(each.tolerance for each in data.storage),
        )
        return observed, places

    def _readings(self, row: int, places: Samples, real: Samples, window: int) -> PvSamples:
        good, at = self.good[places[real]], np.arange(len(real))
        pv = np.interp(at, at[good], self.data.pvs[row, places[real]][good])
        # Detail finer than the compression's tolerance is the historian's, not the plant's.
        tolerance = self.data.storage[len(self.data.ops) + row].tolerance
        scale = max(float(np.ptp(pv)) / 2, tolerance / FINEST, 1e-9)
        own = PvSamples.of(pv, window, scale, np.random.default_rng(row))
        covered = np.minimum(own.starts[:, None] + np.arange(own.width), len(real) - 1)
        kept = good[covered].all(axis=1) & (np.ptp(real[covered], axis=1) < own.width)
        return PvSamples(real[own.starts[kept]], own.width, own.period, own.values[kept], own.scatter)


def _why_not(op: Floats, sp: Floats | None) -> str:
    if np.ptp(op) <= 1e-9 * np.abs(op).max():
        return "never moves; if it stepped just before the first row, give its earlier value with --op-before"
    hint = "" if sp is not None else ", and name its setpoint with --sp or its mode with --mode"
    return (
        f"only follows the PV, as in auto at a fixed setpoint; use a record with setpoint changes or manual moves{hint}"
    )
