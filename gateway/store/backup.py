"""Checked copies of the state database, into a backup file and back."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from gateway.errors import InputError
from gateway.store.database import BACKUP_MARK, FILE_NAME
from gateway.store.store import Store


class CopyError(Exception):
    """The source is damaged, or the copy could not be written."""


@contextmanager
def checked_copy(source: Path, target: Path, *, as_backup: bool, head: str | None = None) -> Iterator[Store]:
    """Yields the copy, which appears as `target` only if the block succeeds. `head` is a hash that it must hold."""
    try:
        with TemporaryDirectory(prefix=".tunegate-", dir=target.parent) as folder:
            staged = Path(folder) / FILE_NAME
            _snapshot(source, staged, from_backup=not as_backup)
            with closing(Store(staged.parent, create=False)) as store:
                _check(store, source, head)
                yield store
                # Leaving WAL mode puts everything in the one file, which can then be read from read-only media.
                store.database.execute("PRAGMA journal_mode = DELETE")
                store.database.execute(f"PRAGMA application_id = {BACKUP_MARK if as_backup else 0}")
            _publish(staged, target)
    except (OSError, sqlite3.Error) as error:
        raise CopyError(f"{source} cannot be copied to {target}: {error}") from error


def _snapshot(source: Path, staged: Path, *, from_backup: bool) -> None:
    staged.touch(mode=0o600)
    address = f"{source.resolve().as_uri()}?mode={'ro' if from_backup else 'rw'}"
    with closing(sqlite3.connect(address, uri=True)) as original, closing(sqlite3.connect(staged)) as copy:
        mark = original.execute("PRAGMA application_id").fetchone()[0]
        if from_backup and mark != BACKUP_MARK:
            raise InputError(f"{source}: was not made by `tunegate backup`")
        if not original.execute("PRAGMA user_version").fetchone()[0]:
            raise InputError(f"{source}: holds no tunegate state")
        # In one step, the copy is of one moment, and the daemon's writes neither wait for it nor restart it.
        original.backup(copy)
        copy.execute("PRAGMA application_id = 0")


def _check(store: Store, source: Path, head: str | None) -> None:
    if (finding := store.database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise CopyError(f"{source} is damaged: {finding}")
    if problem := store.audit.verify(head).problem:
        raise CopyError(f"the audit chain in {source} is broken: {problem}")


def _publish(staged: Path, target: Path) -> None:
    # Claiming the name first keeps the rename from replacing a file that has appeared meanwhile.
    target.touch(mode=0o600, exist_ok=False)
    staged.replace(target)
    if os.name == "posix":
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
