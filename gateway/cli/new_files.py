"""Writes files that must not replace anything."""

import os
from pathlib import Path

from gateway.errors import InputError


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already, and is never overwritten; move it away or choose another place")


def write_new(path: Path, content: bytes, mode: int = 0o644) -> None:
    refuse_existing(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
