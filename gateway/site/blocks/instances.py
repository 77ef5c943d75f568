"""Finds the instances of a block type among a server's node ids."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from gateway.errors import InputError
from gateway.site.blocks.placeholders import PLACEHOLDER, fill
from gateway.site.blocks.reading import Block
from gateway.site.loops import LoopTags

Spellings = tuple[str, str]
"""One node's id, by namespace URI and by index."""


class Instance(NamedTuple):
    name: str
    base: str | None
    missing: list[str]
    """The roles whose nodes the server lacks."""
    listed: bool
    """The site file has it already."""

    def entry(self, block: str) -> str:
        """TOML that can go at the end of the site file."""
        if self.listed:
            return f"# {_key(self.name)} is listed already."
        if self.missing:
            return f"# {_key(self.name)} is left out: it has no node for {', '.join(self.missing)}."
        heading = f"[block.{_key(block)}.loops.{_key(self.name)}]"
        return heading if self.base is None else f"{heading}\nbase = {_quoted(self.base)}"


def _quoted(text: str) -> str:
    if not text.isprintable():
        return '"' + "".join(f"\\U{ord(letter):08x}" for letter in text) + '"'
    return json.dumps(text, ensure_ascii=False) if "'" in text else f"'{text}'"


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else _quoted(text)


class InstanceFinder:
    def __init__(self, block: Block, path: Path) -> None:
        nodes = {role: tag.get("node") if isinstance(tag, Mapping) else tag for role, tag in block.tags.items()}
        self._entries = block.entries
        self._nodes = {
            role: node
            for role, node in nodes.items()
            if role in LoopTags.model_fields and isinstance(node, str) and PLACEHOLDER.search(node)
        }
        used = {(each[1], bool(each[2])) for node in self._nodes.values() for each in PLACEHOLDER.finditer(node)}
        if used not in ({("name", False)}, {(None, False)}):
            raise InputError(
                f"{path}: {block.place}.tags: to be searched for, the nodes must hold either {{base}} or {{name}}, "
                'as in "{base}.PV"; numbered nodes do not show where a block begins'
            )
        self._by_name = used == {("name", False)}

    def find(self, ids: Sequence[Spellings], taken: set[str]) -> list[Instance]:
        """Those with most of the block's nodes. `taken` are the names of the site's loops."""
        nodes = {spelling: each for each in ids for spelling in each}
        found: dict[frozenset[Spellings], tuple[str, list[str]]] = {}
        for pattern in map(_pattern, self._nodes.values()):
            for stem in (match["stem"] for match in map(pattern.fullmatch, nodes) if match):
                present = self._present(stem, nodes)
                if 2 * len(present) > len(self._nodes):
                    missing = [role for role in self._nodes if role not in present]
                    found.setdefault(frozenset(present.values()), (stem, missing))
        stems = {each.name: each.name if self._by_name else each.base for each in self._entries}
        listed = {frozenset(self._present(stem, nodes).values()): name for name, stem in stems.items() if stem}
        names = _names([stem for stem, _ in found.values()], taken)
        instances = [
            Instance(stem, None, missing, key in listed)
            if self._by_name
            else Instance(listed.get(key, names[stem]), stem, missing, key in listed)
            for key, (stem, missing) in found.items()
        ]
        return sorted(instances, key=lambda each: each.name)

    def _present(self, stem: str, nodes: Mapping[str, Spellings]) -> dict[str, Spellings]:
        wanted = {role: fill(node, stem, stem) for role, node in self._nodes.items()}
        return {role: nodes[node] for role, node in wanted.items() if node in nodes}


def _pattern(node: str) -> re.Pattern[str]:
    first, *rest = map(re.escape, PLACEHOLDER.sub("\0", node).split("\0"))
    return re.compile(f"{first}(?P<stem>.+){'(?P=stem)'.join(rest)}")


def _names(bases: Sequence[str], taken: set[str]) -> dict[str, str]:
    """For each base, as many of its last parts as make a name of its own."""
    parts = {base: re.findall(r"[\w-]+", re.sub(r"^(nsu?=[^;]*;)?s=", "", base)) or ["loop"] for base in bases}
    names: dict[str, str] = {}
    for count in range(1, max(map(len, parts.values()), default=0) + 1):
        tails = {base: "_".join(words[-count:]) for base, words in parts.items()}
        uses = Counter([*tails.values(), *taken])
        names = {base: tail for base, tail in tails.items() if uses[tail] == 1} | names
    return {base: names.get(base, f"{parts[base][-1]}_{number}") for number, base in enumerate(bases, start=1)}
