"""Reads site and case files, and turns what is wrong with them into plain messages."""

import codecs
import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gateway.site.schema import SITE_VERSION, Site
from gateway.tables import Table

MAX_FILE_BYTES = 16 * 2**20
AnyTable = TypeVar("AnyTable", bound=Table)


class InputError(Exception):
    """Something that the user supplied is wrong. The message names the file, the key and the cause."""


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
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return tomllib.loads(raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not valid UTF-8; save the file as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from error


def validate(schema: type[AnyTable], data: Mapping[str, Any], path: Path) -> AnyTable:
    try:
        return schema.model_validate(data, context={"time_unit": data.get("time_unit"), "folder": path.parent})
    except ValidationError as error:
        problems = error.errors()
        # A list whose only item is wrong is also reported as too short, which would mislead.
        problems = [each for each in problems if each["type"] != "too_short"] or problems
        lines = dict.fromkeys(f"{path}: {_explain(each, data, schema)}" for each in problems)
        raise InputError("\n".join(list(lines)[:20])) from error


def parse_site(data: Mapping[str, Any], path: Path) -> Site:
    version = data.get("version")
    if isinstance(version, int) and version > SITE_VERSION:
        raise InputError(f"{path}: version: {version} needs a newer tunegate; this one reads {SITE_VERSION}")
    return validate(Site, data, path)


def load_site(path: Path) -> Site:
    path = locate(path)
    return parse_site(read_toml(path), path)


def _explain(problem: ErrorDetails, data: Mapping[str, Any], schema: type[Table]) -> str:
    key = _key_path(problem, data)
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] == "extra_forbidden":
        tables = schema.model_json_schema()
        known = {key for table in [tables, *tables["$defs"].values()] for key in table.get("properties", {})}
        typed = str(problem["loc"][-1])
        close = difflib.get_close_matches(typed, known - {typed}, n=1)
        cause = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
    elif problem["type"] == "missing":
        cause = "is required"
    elif problem["type"] != "value_error" and isinstance(problem["input"], str | int | float):
        cause += f", not {problem['input']!r}"
    return f"{key}: {cause}" if key else cause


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
