"""Finds the loops in a record by the names of its columns or tags."""

from itertools import accumulate, pairwise
from pathlib import Path

from gateway.errors import InputError
from gateway.records.column import distinct
from gateway.records.naming import LoopColumns, signals_by_tag
from gateway.records.options import ReadOptions
from gateway.records.reading import FROM_THE_FILE, errors_of, open_table
from gateway.records.roles import tag_column
from gateway.records.table import match_name

Signals = dict[str, dict[str, int]]


def find_loops(path: Path, options: ReadOptions = FROM_THE_FILE) -> list[LoopColumns]:
    """Every tag that has a measurement and an output, in the file's order."""
    with errors_of(path):
        columns, signals = _survey(path, [], options)
    return [
        LoopColumns(tag, **{signal: columns[at] for signal, at in own.items()})
        for tag, own in signals.items()
        if {"pv", "op"} <= set(own)
    ]


def find_loop(path: Path, options: ReadOptions = FROM_THE_FILE, **given: str | None) -> LoopColumns:
    """One loop. Those of `pv`, `op`, `sp` and `mode` that are not given are found by name, under the same tag."""
    stated = {signal: name for signal, name in given.items() if name is not None}
    with errors_of(path):
        columns, signals = _survey(path, list(stated.values()), options)
        taken = {at for name in stated.values() for at in match_name(name, columns)}
        taken |= {int(name) - 1 for name in stated.values() if name.isdecimal() and len(name) < 9}
        tags = [tag for tag, own in signals.items() if taken & set(own.values())]
        tags = tags or [tag for tag, own in signals.items() if {"pv", "op"} <= {*own, *stated} and len(own) > 1]
        # Columns called just SP or Mode belong to the only loop there is.
        own = signals.get("", {}) | signals[tags[0]] if len(tags) == 1 else {}
        if stated and not tags:
            own = signals.get("", {})
        found = {signal: columns[at] for signal, at in own.items() if at not in taken} | stated
        if missing := [f"--{signal}" for signal in ("pv", "op") if signal not in found]:
            known = f"holds the loops {', '.join(tags[:40])}" if len(tags) > 1 else f"has {', '.join(columns[:40])}"
            raise InputError(f"give {' and '.join(missing)}; it {known}")
    return LoopColumns(tags[0] if len(tags) == 1 else "", **found)


def _survey(path: Path, wanted: list[str], options: ReadOptions) -> tuple[list[str], Signals]:
    """What to call each column or tag, and the signals among them."""
    table = open_table(path, wanted, options, [])
    tags = tag_column(table, wanted, options)
    if tags is not None:
        names = distinct(table.gather([tags])[tags].cells())[0]
        return names, signals_by_tag(names)
    # Each candidate is the names that `read_record` would know, and the headings that tell the signals.
    candidates = [(row, row) for row in (table.names, *table.labels)]
    for above, row in pairwise(table.labels):
        groups = accumulate(above, _own_or_before)
        candidates.append((row, [f"{group}.{cell}" for group, cell in zip(groups, row, strict=False)]))
    names, signals = max(
        ((row, signals_by_tag(headings)) for row, headings in candidates),
        key=lambda each: (
            sum(bool(match_name(name, each[0])) for name in wanted),
            sum(len(own) for own in each[1].values() if len(own) > 1),
        ),
    )
    return [name if name and names.count(name) == 1 else str(at) for at, name in enumerate(names, start=1)], signals


def _own_or_before(before: str, cell: str) -> str:
    """A merged cell above several columns is saved in the first of them."""
    return cell or before
