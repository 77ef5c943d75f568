"""One column's cells, kept as a single string: that is small, and can be searched in one call."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gateway.errors import InputError

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    text: str
    lines: Integers

    def cells(self) -> list[str]:
        return self.text.split("\n")

    def shapes(self) -> tuple[list[str], Integers]:
        """The few spellings that the cells have once every digit is 0, and which of them each row has."""
        return distinct(self.text.translate(DIGITS_TO_ZERO).split("\n"))

    def place(self, row: int | np.integer) -> str:
        return f"line {self.lines[row]}, column {self.name}: {self.cells()[row][:60]!r}"

    def error(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.place(row)} {cause}")


def distinct(cells: list[str]) -> tuple[list[str], Integers]:
    """The different cells in order of appearance, and each cell's position among them."""
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return list(positions), np.fromiter(map(positions.__getitem__, cells), np.int64, len(cells))
