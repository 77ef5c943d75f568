"""Points as a controller may arrange them: bits in a word, write addresses, and commit registers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from plants_sim.errors import RefusedError, SetupError
from plants_sim.points import Point


def write_changed(writes: Iterable[tuple[Point, float]]) -> None:
    """For the changed parts of a whole value. What the controller drives itself may have moved since it was read."""
    writes, refusals = list(writes), []
    for point, value in writes:
        try:
            point.write(value)
        except RefusedError as error:
            refusals.append(error)
    if refusals and len(refusals) == len(writes):
        raise refusals[0]


def packed_word(fields: Sequence[tuple[range, Point]], size: int, *, signed: bool) -> Point:
    """A word of `size` bits. Those that belong to no field keep whatever is written to them."""
    used = [bit for bits, _ in fields for bit in bits]
    if len(set(used)) < len(used) or max(used) >= size:
        raise SetupError(f"the bits of a word must not overlap, and must lie below {size}")
    spare = 0

    def read() -> float:
        word = spare + sum(round(point.read()) % 2 ** len(bits) * 2**bits.start for bits, point in fields)
        return word - 2**size if signed and word >= 2 ** (size - 1) else word

    def store(value: float) -> None:
        nonlocal spare
        word = int(value) % 2**size
        parts = [(point, word // 2**bits.start % 2 ** len(bits)) for bits, point in fields]
        write_changed((point, part) for point, part in parts if part != round(point.read()))
        spare = word - sum(word & 2**bit for bit in used)

    return Point(read, store, whole=signed, locked=lambda: any(point.locked() for _, point in fields))


class Inlet:
    """The way into a point that has a write address or waits for a commit. A write address starts at 0."""

    def __init__(self, running: Point, *, own_address: bool, waits: bool) -> None:
        self.running, self._own_address, self._waits = running, own_address, waits
        self.waiting = 0.0 if own_address else None
        self.point = replace(running, read=self._read, store=self._store, witness=lambda _: None)

    def _read(self) -> float:
        return self.running.read() if self.waiting is None else self.waiting

    def _store(self, value: float) -> None:
        if not self._waits:
            self.running.write(value)
        self.waiting = value

    def take_up(self) -> list[tuple[Point, float]]:
        """The write that a commit causes, if any."""
        value = self._read()
        self.waiting = value if self._own_address else None
        return [] if abs(value - self.running.read()) <= 1e-6 * abs(value) else [(self.running, value)]


def commit_register(inlets: Sequence[tuple[float, Inlet]]) -> Point:
    """Each inlet with the value that commits it. The register clears itself."""

    def store(value: float) -> None:
        write_changed([write for code, inlet in inlets if code == value for write in inlet.take_up()])

    return Point(lambda: 0.0, store, whole=True)
