"""`tunegate backup` and `tunegate restore-backup`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from filelock import FileLock, Timeout

from gateway.app.state_folder import DAEMON_LOCK, local_actor
from gateway.cli.common import DEFAULT_STATE, StateFolder
from gateway.cli.new_files import refuse_existing
from gateway.engine.documents import StoredSession
from gateway.engine.states import AFTER_UNDO, State
from gateway.engine.writing.journal import Journal
from gateway.engine.writing.ledger import Ledger
from gateway.errors import CommandFailedError, InputError
from gateway.store.backup import CopyError, checked_copy
from gateway.store.database import FILE_NAME
from gateway.store.store import Store

app = typer.Typer()
BackupFile = Annotated[Path, typer.Argument(metavar="FILE", help="The backup.")]


@app.command()
def backup(file: BackupFile, state: StateFolder = DEFAULT_STATE) -> None:
    """Copy the state to a new file and check the copy. The daemon may be running."""
    with _failing_clearly():
        if not (state / FILE_NAME).is_file():
            raise InputError(f"{state / FILE_NAME}: no such database; name the state folder with --state")
        refuse_existing(file)
        if not file.parent.is_dir():
            raise InputError(f"{file.parent}: no such folder")
        with checked_copy(state / FILE_NAME, file, as_backup=True) as copy:
            verdict = copy.audit.verify()
    print(f"Saved and checked {file}: {verdict.entries} audit entries, head {verdict.head}")


@app.command()
def restore_backup(
    file: BackupFile,
    state: StateFolder = DEFAULT_STATE,
    head: Annotated[str | None, typer.Option(help="The `head` that `backup` printed; the chain must hold it.")] = None,
) -> None:
    """Make a new state folder from a backup. Sessions that were under way are closed, and write nothing."""
    actor = local_actor()
    with _failing_clearly():
        if not file.is_file():
            raise InputError(f"{file}: no such file")
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(state / DAEMON_LOCK, blocking=False):
            # SQLite would replay a log left by another database into this one.
            refuse_existing(*(state / f"{FILE_NAME}{suffix}" for suffix in ("", "-wal", "-journal")))
            with checked_copy(file, state / FILE_NAME, as_backup=False, head=head) as copy:
                verdict = copy.audit.verify()
                copy.audit.append(actor, "backup_restored", entries=verdict.entries, head=verdict.head)
                # Such a plan may have been approved since, and an approval is used only once.
                for record in copy.sessions.find(states=[State.PLANNED]):
                    Journal(copy, StoredSession.of(record)).move(State.EXPIRED, actor)
                warnings = [
                    _abandon(copy, StoredSession.of(record), actor)
                    for record in copy.sessions.find(states=list(AFTER_UNDO))
                ]
    print(f"Restored {state}: {verdict.entries} audit entries, head {verdict.head}")
    print("Accounts and tokens are as they were then: disable and revoke again any that were since.")
    for warning in warnings:
        print(warning)


def _abandon(store: Store, record: StoredSession, actor: str) -> str:
    """Closes a session without undoing it, since its ledger no longer describes the plant. Returns what to check."""
    journal, start = Journal(store, record), record.plan.start
    reason = (
        f"it was {record.state} when the backup was taken, and the gateway has not undone it; "
        "check the unit's settings, setpoints, loads and modes at the controller"
    )
    journal.ledger = Ledger()
    journal.result.cause, journal.result.reason = "backup", reason
    journal.move(AFTER_UNDO[journal.state], actor, "abandoned", ledger=record.ledger)
    originals = [
        f"  {each.signal} ({each.tag}) = {start[each.signal]:g}" for each in record.plan.writes if each.signal in start
    ]
    heading = f"Session {record.id} on unit {record.unit} is now {journal.state}: {reason}. When it was planned:"
    return "\n".join([heading, *originals])


@contextmanager
def _failing_clearly() -> Iterator[None]:
    try:
        yield
    except Timeout as error:
        raise CommandFailedError(f"a daemon is using the state folder {Path(error.lock_file).parent}") from error
    except (CopyError, OSError) as error:
        raise CommandFailedError(str(error)) from error
