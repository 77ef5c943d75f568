"""Turns block types and their loops into ordinary unit, loop and tag tables."""

import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from gateway.errors import InputError
from gateway.site.blocks.placeholders import PLACEHOLDER, fill
from gateway.site.blocks.reading import Block, Entry, read_blocks
from gateway.site.loops import Loop, LoopTags
from gateway.site.schema import Unit, UnitTags

UNIT_KEYS = {field.alias or key for key, field in Unit.model_fields.items()} - set(Loop.model_fields)
UNIT_ROLES = set(UnitTags.model_fields) - set(LoopTags.model_fields)
COMPANIONS = ("write", "commit")
PLACE_KEYS = ("node", "address", "index", "member", "bit")


class Origins:
    """Where the user wrote what ended up in each expanded table."""

    def __init__(self) -> None:
        self.loops: list[tuple[Block, Entry]] = []
        self.written_units: dict[str, Mapping[str, Any]] = {}

    def as_written(self, key: str, cause: str) -> str:
        """The place to name for a fault at this key of the expanded site."""
        for block, entry in self.loops:
            loop = f"unit[{entry.unit}].loop[{entry.name}]"
            if key.startswith(loop):
                return _blame(block, entry, key.removeprefix(loop))
            if not key and (f" {entry.unit}.{entry.name}." in cause or cause.startswith(f"unit {entry.unit!r}")):
                return entry.place
        for block, entry in self.loops:
            rest = key.removeprefix(f"unit[{entry.unit}]")
            if rest != key and not rest.startswith(".loop["):
                written = self.written_units.get(entry.unit)
                stated = written is not None and _depth(written, rest) >= _depth(block.defaults | entry.keys, rest)
                return key if stated else _blame(block, entry, rest)
        return key


def _depth(table: Any, key: str) -> int:
    """How many parts of a dotted key the table states."""
    parts = [part.partition("[")[0] for part in key.split(".")[1:]]
    for depth, part in enumerate(parts):
        if not isinstance(table, Mapping) or part not in table:
            return depth
        table = table[part]
    return len(parts)


def _blame(block: Block, entry: Entry, key: str) -> str:
    shared = _depth(block.defaults, key) > _depth(entry.keys, key)
    return block.place + key if shared else f"{entry.place}: {key[1:]}" if key else entry.place


def expand_blocks(data: Mapping[str, Any], path: Path) -> tuple[Mapping[str, Any], Origins]:
    origins = Origins()
    if "block" not in data:
        return data, origins
    written = data.get("unit", [])
    if not isinstance(written, list) or not all(isinstance(each, Mapping) for each in written):
        raise InputError(f"{path}: unit: should be a list; its heading has double brackets, [[unit]]")
    origins.written_units = {str(each.get("name")): each for each in written}
    blocks = read_blocks(data, path).values()
    fed = _fed_loops(blocks, origins.written_units)
    units = _Units(origins.written_units)
    for block in blocks:
        for entry in block.entries:
            try:
                units.add(block, entry, is_fed=(entry.unit, entry.name) in fed)
            except ValueError as error:
                raise InputError(f"{path}: {entry.place}: {error}") from error
            origins.loops.append((block, entry))
    if not written and not origins.loops:
        raise InputError(f"{path}: has no loop yet; list them under [block.TYPE.loops], or see browse --block")
    return {key: value for key, value in data.items() if key != "block"} | {"unit": units.tables(written)}, origins


def _fed_loops(blocks: Iterable[Block], written: Mapping[str, Mapping[str, Any]]) -> set[tuple[str, str]]:
    """Each one's unit and name. Whatever is wrong here is reported later, with its place."""
    fed = set()
    for block in blocks:
        for entry in block.entries:
            with suppress(ValueError):
                fed.add((entry.unit, str(fill((block.defaults | entry.keys).get("feeds"), entry.name, entry.base))))
    for name, unit in written.items():
        if isinstance(loops := unit.get("loop"), list):
            fed |= {(name, str(loop.get("feeds"))) for loop in loops if isinstance(loop, Mapping)}
    return fed


class _Units:
    def __init__(self, written: Mapping[str, Mapping[str, Any]]) -> None:
        self._written = written
        self._keys: dict[str, dict[str, Any]] = {}
        self._loops: dict[str, list[dict[str, Any]]] = {}
        self._places: dict[tuple[str | None, ...], str] = {}
        self._spellings = {_as_read(name): name for name in written}

    def add(self, block: Block, entry: Entry, *, is_fed: bool) -> None:
        """Raises ValueError."""
        _refuse_fixed_tags(block, entry)
        # A slip would tune apart the loops that were meant to be tuned together.
        spelled = self._spellings.setdefault(_as_read(entry.unit), entry.unit)
        if spelled != entry.unit and entry.unit not in self._written:
            raise ValueError(f"unit {entry.unit!a} is nearly {spelled!a}; spell them alike, or clearly apart")
        unit, loop = _split(fill(_merged(block.defaults, entry.keys), entry.name, entry.base), is_fed)
        stated = self._written.get(entry.unit, {})
        self._keys[entry.unit] = _agreed(self._keys.get(entry.unit, {}), unit, stated, entry.unit)
        self._loops.setdefault(entry.unit, []).append(loop | {"name": entry.name})
        self._claim(("name", entry.unit, entry.name), entry, "name")
        connection = stated.get("connection", unit.get("connection"))
        # An override, such as a scale, must not hide that a base was copied.
        if tags := loop.get("tags") if entry.base is None else fill(block.tags, entry.name, entry.base):
            self._claim(("tags", repr(connection), repr(tags)), entry, "base, and so the same tags,")

    def _claim(self, key: tuple[str | None, ...], entry: Entry, what: str) -> None:
        if key in self._places:
            raise ValueError(f"has the same {what} as {self._places[key]}")
        self._places[key] = entry.place

    def tables(self, written: list[Mapping[str, Any]]) -> list[dict[str, Any]]:
        tables = []
        for unit in [*written, *({"name": name} for name in self._keys if name not in self._written)]:
            name, own = str(unit.get("name")), unit.get("loop", [])
            tables.append(_merged(self._keys.get(name, {}), unit))
            if name in self._loops and isinstance(own, list):
                tables[-1]["loop"] = own + self._loops[name]
        return tables


def _as_read(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def _refuse_fixed_tags(block: Block, entry: Entry) -> None:
    """`address = 2`, meant as an offset, would send every loop's writes to one register."""
    tags = {role: tag for role, tag in block.tags.items() if role in LoopTags.model_fields}
    tags |= {f"{role}.write": tag["write"] for role, tag in tags.items() if isinstance(tag, Mapping) and "write" in tag}
    for role, tag in tags.items() if entry.base is not None else ():
        own = [f".tags.{role}.{key}" for key in PLACE_KEYS]
        if not (_is_relative(tag) or any(_depth(entry.keys, key) == key.count(".") for key in own)):
            raise ValueError(
                f"has a base, but {block.place}.tags.{role} would be the same for every loop; "
                'write an address as "{base+2}", and a node as "{base}.PV"'
            )


def _is_relative(tag: Any) -> bool:
    values = [tag[key] for key in tag if key not in COMPANIONS] if isinstance(tag, Mapping) else [tag]
    return any(isinstance(each, str) and PLACEHOLDER.search(each) for each in values)


def _merged(defaults: Mapping[str, Any], own: Mapping[str, Any], parent: str = "") -> dict[str, Any]:
    merged = dict(defaults)
    for key, value in own.items():
        default = merged.get(key)
        if isinstance(default, str) and (parent == "tags" or key in ("form", *COMPANIONS)):
            default = {"preset" if key == "form" else "node": default}
        both_tables = isinstance(default, Mapping) and isinstance(value, Mapping)
        merged[key] = _merged(default or {}, value, key) if both_tables else value
    return merged


def _split(keys: dict[str, Any], is_fed: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The unit's keys, and the loop's. Only a cascade's inner loop has a hold of its own."""
    unit = {key: keys.pop(key) for key in list(keys) if key in UNIT_KEYS or (key == "hold" and not is_fed)}
    tags = keys.get("tags")
    if isinstance(tags, dict) and (roles := [role for role in tags if role in UNIT_ROLES]):
        unit["tags"] = {role: tags.pop(role) for role in roles}
    return unit, keys


def _agreed(known: dict[str, Any], new: dict[str, Any], stated: Any, unit: str, above: str = "") -> dict[str, Any]:
    """The unit's keys with a further loop's. They may differ only where a [[unit]] table settles it."""
    agreed = new | known
    for key in (key for key in new if key in known and known[key] != new[key]):
        settled = stated.get(key) if isinstance(stated, Mapping) else stated
        if isinstance(known[key], dict) and isinstance(new[key], dict):
            agreed[key] = _agreed(known[key], new[key], settled, unit, f"{above}{key}.")
        elif settled is None:
            raise ValueError(
                f"{above}{key} is {new[key]!r}, but {known[key]!r} for another loop of unit {unit!r}; "
                "make them agree, or state it in a [[unit]] of that name"
            )
    return agreed
