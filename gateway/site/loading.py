"""Reads site and case files, and turns what is wrong with them into plain messages."""

import difflib
import functools
import logging
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gateway.errors import InputError
from gateway.records.encodings import could_be_western, guess_code_page, unicode_encoding
from gateway.site.blocks.expansion import Origins, expand_blocks
from gateway.site.schema import SITE_VERSION, Site
from gateway.tables import Table

MAX_FILE_BYTES = 16 * 2**20
BACKSLASH_HINT = "A backslash between double quotes starts an escape: put the path in single quotes, or use /."
TYPING_HINTS = {
    r"^\s*```": "Remove the code fence that was copied with the text.",
    r"[=\[,]\s*[“”„‘’«]|[“”’»]\s*$": 'Replace the curly quotes with straight ones (").',
    r'"[^"]*\\': BACKSLASH_HINT,
    r"=\s*[-+]?\d+,\d": "Write a decimal point, not a decimal comma, and no thousands separator.",
    r"[\u00a0\u202f\u200b\u3000\ufeff]": "Replace the no-break or invisible space with an ordinary one.",
    r"[−–]\d": "Replace the dash with an ordinary minus sign (-).",
}
AnyTable = TypeVar("AnyTable", bound=Table)


def bundled_folder() -> Path:
    """The example site files: inside the package when installed, beside it in a checkout."""
    installed = Path(__file__).parent / "bundled"
    return installed if installed.is_dir() else Path(__file__).parents[2] / "config"


def locate(path: Path) -> Path:
    """A missing `config/NAME.toml`, or a bare NAME, means the bundled file of that name."""
    bundled = bundled_folder() / f"{path.name.removesuffix('.toml')}.toml"
    names_bundled = path.parent == Path("config") or str(path) == bundled.stem
    return bundled if not path.is_file() and names_bundled and bundled.is_file() else path


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    encoding = unicode_encoding(raw) or _code_page(raw, path)
    try:
        text = raw.decode(encoding).removeprefix("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path}: cannot be read as {encoding}; save the file as UTF-8 ({error})") from error
    text = re.sub(r"\r+\n|\r", "\n", text)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_typing_hint(text, str(error))}") from error
    if not data:
        raise InputError(f"{path}: is empty, or holds only comments")
    _refuse_escaped_paths(text, path)
    return data


def _code_page(raw: bytes, path: Path) -> str:
    if declared := re.match(rb"#.*coding[:=] *([-\w]+)", raw):
        return declared[1].decode()
    lines = [(number, line) for number, line in enumerate(raw.splitlines(), start=1) if not line.isascii()]
    foreign = [(number, line) for number, line in lines if unicode_encoding(line + b"\n") is None]
    if all(line.lstrip().startswith(b"#") for _, line in lines):
        return "latin-1"
    number, line = foreign[0]
    mixed = len(re.findall(rb"\xc3[\x80-\xbf]", line)) > line.decode(errors="replace").count("\ufffd")
    if len(foreign) < len(lines) or mixed:
        raise InputError(f"{path}: line {number} is not valid UTF-8, unlike other text in it; save the file as UTF-8")
    # A file must mean in every release what it did, so a finer guess may not overrule this one.
    page = "cp1252" if could_be_western(raw) else guess_code_page(raw).page
    logging.getLogger(__name__).warning(
        f"{path}: is not UTF-8, so line {number} was read as {page}: {line.decode(page, 'replace').strip()}\n"
        "If that is wrong, save the file as UTF-8, or name its code page in a first line such as: # coding: cp1250"
    )
    return page


def _typing_hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hints = [hint for pattern, hint in TYPING_HINTS.items() if re.search(pattern, line)]
    return f": {line.strip()[:120]}\n{hints[0]}" if hints else ""


def _refuse_escaped_paths(text: str, path: Path) -> None:
    """TOML reads "C:\\temp\\new" as holding a tab and a line break, without complaint."""
    if found := re.search(r'(?m)^[^#\'\n]*= *"([A-Za-z]:\\[^\\"\n][^"\n]*|[\w.-]+(\\[btnfr][\w-]*)+\.\w{2,7})"', text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}: line {line}: {found[1]}\n{BACKSLASH_HINT}")


def validate(schema: type[AnyTable], data: Mapping[str, Any], path: Path, origins: Origins | None = None) -> AnyTable:
    try:
        return schema.model_validate(data, context={"time_unit": data.get("time_unit"), "folder": path.parent})
    except ValidationError as error:
        problems = error.errors()
        # A list whose only item is wrong is also reported as too short, which would mislead.
        problems = [each for each in problems if each["type"] != "too_short"] or problems
        lines: dict[str, None] = {}
        for problem in problems:
            key, cause = _explain(problem, data, schema)
            key = origins.as_written(key, cause) if origins else key
            lines[f"{path}: {key}: {cause}" if key else f"{path}: {cause}"] = None
        raise InputError("\n".join(list(lines)[:20])) from error


def parse_site(data: Mapping[str, Any], path: Path) -> Site:
    version = data.get("version")
    if isinstance(version, int) and version > SITE_VERSION:
        raise InputError(f"{path}: version: {version} needs a newer tunegate; this one reads {SITE_VERSION}")
    expanded, origins = expand_blocks(data, path)
    return validate(Site, expanded, path, origins)


def load_site(path: Path) -> Site:
    path = locate(path)
    return parse_site(read_toml(path), path)


def _explain(problem: ErrorDetails, data: Mapping[str, Any], schema: type[Table]) -> tuple[str, str]:
    """The key, and the cause."""
    key = _key_path(problem, data)
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] == "extra_forbidden":
        known = _known_keys(schema)
        typed = str(problem["loc"][-1])
        close = difflib.get_close_matches(typed, known - {typed}, n=1)
        cause = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
        cause += f" ({typed} is a key of another table)" if typed in known else ""
    elif problem["type"] == "tuple_type" and isinstance(problem["input"], Mapping):
        cause = "should be a list; the heading of a table that can repeat has double brackets, [[...]]"
    elif problem["type"] == "missing":
        cause = "is required"
    elif problem["type"].startswith("union_tag"):
        choice = problem["ctx"]
        key += "." + choice["discriminator"].strip("'")
        cause = f"{choice['tag']!r} is not one of: {choice['expected_tags']}" if "tag" in choice else "is required"
    elif problem["type"] != "value_error" and isinstance(problem["input"], str | int | float):
        cause += f", not {problem['input']!r}"
    return key, cause


@functools.cache
def _known_keys(schema: type[Table]) -> set[str]:
    tables = schema.model_json_schema()
    return {key for table in [tables, *tables["$defs"].values()] for key in table.get("properties", {})}


def _key_path(problem: ErrorDetails, data: Any) -> str:
    """The key as the user wrote it: array entries by name or from 1, and no labels of pydantic's own."""
    path = ""
    for depth, part in enumerate(problem["loc"], start=1):
        if isinstance(part, int) and isinstance(data, list):
            data = data[part] if part < len(data) else None
            path += f"[{data['name'] if isinstance(data, dict) and 'name' in data else part + 1}]"
        elif isinstance(data, Mapping) and part in data:
            path, data = f"{path}.{part}", data[part]
        elif problem["type"] == "missing" and depth == len(problem["loc"]):
            path += f".{part}"
    return path.removeprefix(".")
