"""Tags that are a part of a larger value: bits of a word, an element, a member."""

import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from gateway.links.numbers import RAW_LIMITS
from gateway.links.port import BusyError


def field_of(word: int, bits: range) -> int:
    return word >> bits.start & (1 << len(bits)) - 1


def with_field(word: int, bits: range, value: int, word_type: str) -> int:
    """The word with those bits replaced. Its top bit may be a sign."""
    low, high = map(int, RAW_LIMITS[word_type])
    changed = word ^ (field_of(word, bits) ^ value) << bits.start
    return (changed - low) % (high - low + 1) + low


class _Rewrite(NamedTuple):
    signal: str
    part: Callable[[Any], object]
    old: object
    shown_by: float


class Rewrites:
    """Where a part cannot be written alone, the whole is read, changed and written back.

    A reading that does not yet show our own last write to another part would undo that write.
    """

    def __init__(self, patience: float) -> None:
        """`patience` is how many seconds a write is given to show."""
        self._patience = patience
        self._last: dict[Hashable, _Rewrite] = {}

    def begin(self, where: Hashable, signal: str, part: Callable[[Any], object], before: Any, after: Any) -> None:
        """`part` picks the signal's value out of the whole, as read `before` and to be `after`. Raises BusyError."""
        last = self._last.get(where)
        if last and last.signal != signal and time.monotonic() < last.shown_by and last.part(before) == last.old:
            raise BusyError(f"{signal}: a write to {last.signal}, in the same value, has yet to show")
        self._last.pop(where, None)
        if part(before) != part(after):
            self._last[where] = _Rewrite(signal, part, part(before), time.monotonic() + self._patience)
