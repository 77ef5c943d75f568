"""Reads the `[block.TYPE]` tables of a site file, and the loops that each lists."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gateway.errors import InputError


class Entry(NamedTuple):
    """One loop, as the user listed it."""

    place: str
    name: str
    base: str | None
    unit: str
    keys: dict[str, Any]


class Block(NamedTuple):
    place: str
    defaults: dict[str, Any]
    entries: list[Entry]

    @property
    def tags(self) -> Mapping[str, Any]:
        tags = self.defaults.get("tags")
        return tags if isinstance(tags, Mapping) else {}

    @property
    def connection(self) -> str | None:
        name = self.defaults.get("connection")
        return name if isinstance(name, str) else None


def read_blocks(data: Mapping[str, Any], path: Path) -> dict[str, Block]:
    try:
        tables = _table(data.get("block", {}), "block")
        return {name: _block(f"block.{name}", table, path.parent) for name, table in tables.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _table(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: should be a table, as in [block.TYPE] or [block.TYPE.loops], with single brackets")
    return dict(value)


def _block(place: str, table: Any, folder: Path) -> Block:
    defaults = _table(table, place)
    for key in ("name", "base", "unit", "loop"):
        if key in defaults:
            raise InputError(f"{place}.{key}: does not belong to a block type; list its loops under [{place}.loops]")
    listed = _table(defaults.pop("loops", {}), f"{place}.loops")
    entries = [_entry(f"{place}.loops.{name}", name, keys) for name, keys in listed.items()]
    if (file := defaults.pop("loops_file", None)) is not None:
        if not isinstance(file, str) or "\0" in file:
            raise InputError(f"{place}.loops_file: should be the path of a CSV or xlsx file, not {file!r}")
        # Only a site with a spreadsheet pays for importing its readers.
        from gateway.site.blocks.spreadsheet import read_loops

        try:
            rows = read_loops(folder / file)
        except OSError as error:
            raise InputError(f"{place}.loops_file: {folder / file} cannot be read: {error.strerror}") from error
        except InputError as error:
            raise InputError(f"{file}: {error}") from error
        entries += [_entry(f"{file}: line {line} ({name})", name, keys) for line, name, keys in rows]
    return Block(place, defaults, entries)


def _entry(place: str, name: str, written: Any) -> Entry:
    keys = dict(written) if isinstance(written, Mapping) else {"base": written}
    base, unit = keys.pop("base", None), keys.pop("unit", name)
    if base is not None and type(base) not in (int, str):
        raise InputError(f"{place}: base should be a register's number or a node's text, not {base!r}")
    if not isinstance(unit, str):
        raise InputError(f"{place}: unit should be the name of a unit, not {unit!r}")
    if "name" in keys or "loop" in keys:
        raise InputError(f"{place}: is already the loop's name; write NAME = {{ base = ... }}")
    return Entry(place, name, None if base is None else str(base), unit, keys)
