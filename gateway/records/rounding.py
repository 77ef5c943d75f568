"""Rows that share a time because it was saved without its seconds or milliseconds."""

import numpy as np

from gateway.tuning.arrays import Floats

RESOLUTIONS = (1.0, 60.0)


def is_rounded(times: Floats, values: Floats) -> bool:
    """Whether each second or minute holds about as many rows as the next, and they follow on as one signal does."""
    repeated = np.diff(times) == 0
    if repeated.sum() < len(times) / 6 or not (np.abs(np.diff(values))[repeated] > 0).any():
        return False
    moments, counts = np.unique(times, return_counts=True)
    if len(moments) < 5 or np.median(np.diff(moments)) not in RESOLUTIONS:
        return False
    usual = int(np.median(counts))
    steady = np.mean(np.abs(counts[1:-1] - usual) <= max(1, usual / 10)) >= 0.9
    good = values[np.isfinite(values)]
    # The rows of several tags in turn are nearer to those of the next time than to their neighbours.
    in_turn = len(good) > usual and np.abs(good[usual:] - good[:-usual]).mean() < np.abs(np.diff(good)).mean() / 2
    return bool(steady and not in_turn)


def spread(times: Floats, stated_step: float | None) -> Floats:
    """Sorted times, with those that repeat spaced up to the next; evenly throughout, where the stamps allow that."""
    moments, first, counts = np.unique(times, return_index=True, return_counts=True)
    gaps = np.diff(moments)
    resolution = np.median(gaps)
    width = np.minimum(np.append(gaps, np.inf), resolution)
    # The record starts and ends part of the way through a rounded interval.
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], int(np.median(counts[1:-1] if len(counts) > 2 else counts.max())))
    place = np.arange(len(times)) - np.repeat(first, counts)
    place[: counts[0]] += slots[0] - counts[0]
    spaced = np.asarray(times + place * np.repeat(width / slots, counts), float)
    if gaps.max() > resolution:
        return spaced
    step = (spaced[-1] - spaced[0]) / (len(times) - 1)
    if stated_step and abs(step / stated_step - 1) < 0.05:
        step = stated_step
    elif np.abs(spaced - spaced[0] - step * np.arange(len(times))).max() > 2 * resolution:
        return spaced
    return np.asarray(spaced[0] + step * np.arange(len(times)), float)
