"""`{name}`, `{base}` and `{base+N}` in the text of a block type."""

import re
from collections.abc import Mapping
from typing import Any

PLACEHOLDER = re.compile(r"\{\s*(?:(name)|base\s*(?:([-+])\s*([0-9]{1,10}))?)\s*\}")
WHOLE_NUMBER = re.compile(r"[0-9]{1,10}")


def fill(value: Any, name: str, base: str | None) -> Any:
    """A copy for one loop. Text that is only a numeric base, perhaps shifted, becomes a number. Raises ValueError."""
    if isinstance(value, Mapping):
        return {key: fill(each, name, base) for key, each in value.items()}
    if isinstance(value, list):
        return [fill(each, name, base) for each in value]
    if not isinstance(value, str):
        return value
    text = PLACEHOLDER.sub(lambda found: name if found[1] else _shifted(base, found), value)
    alone = PLACEHOLDER.fullmatch(value)
    return int(text) if alone and not alone[1] and WHOLE_NUMBER.fullmatch(text.removeprefix("-")) else text


def _shifted(base: str | None, found: re.Match[str]) -> str:
    if base is None:
        raise ValueError(f"base is required, because the block type uses {found[0]}")
    if not found[2]:
        return base
    if not WHOLE_NUMBER.fullmatch(base):
        raise ValueError(f"base must be a whole number for {found[0]}, not {base!r}")
    return str(int(base) + int(found[2] + found[3]))
