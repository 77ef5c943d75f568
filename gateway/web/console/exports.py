"""History and audit as CSV for spreadsheets."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from typing import Any

from fastapi import Response

from gateway.engine.documents import StoredSession
from gateway.store.sessions import SessionRecord

FORMULA_STARTS = ("=", "+", "-", "@")
WRITE_COLUMNS = ("signal", "tag", "old", "new", "read_back")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(FORMULA_STARTS) else cell


def _download(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Response:
    text = io.StringIO()
    # Quoting all text keeps it in one cell where a spreadsheet splits on semicolons too.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    writer.writerows(map(_as_text, row) for row in rows)
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(text.getvalue().encode("utf-8-sig", errors="replace"), media_type="text/csv", headers=headers)


def sessions_csv(records: Iterable[SessionRecord]) -> Response:
    asked = ("method", "requested_by", "created_at", "comment", "time_unit")
    rows = (
        [each.id, each.unit, each.state, each.changed_at]
        + [getattr(each.plan, key) for key in asked]
        + [each.result.plant_time or None, each.result.reason]
        for each in map(StoredSession.of, records)
    )
    return _download("sessions.csv", ("session", "unit", "state", "changed_at", *asked, "plant_time", "reason"), rows)


def audit_csv(entries: Iterable[dict[str, Any]]) -> Response:
    own = ("seq", "at", "actor", "event", "unit", "session")

    def row(entry: dict[str, Any]) -> list[Any]:
        data = dict(entry["data"])
        cells = [entry[key] for key in own] + [data.pop(key, None) for key in WRITE_COLUMNS]
        return [*cells, json.dumps(data, ensure_ascii=False), entry["hash"]]

    return _download("audit.csv", (*own, *WRITE_COLUMNS, "details", "hash"), map(row, entries))
