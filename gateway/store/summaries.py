"""A few facts about each unit's sessions, in one query for all units, and without loading whole plans."""

import json
from collections.abc import Collection
from dataclasses import dataclass

from gateway.store.database import Database, canonical, stamp


@dataclass(frozen=True)
class Summary:
    id: int
    state: str
    plant_time: float
    time_unit: str
    experiments: int
    costs: list[float]
    """Of the trials that have one, in order."""


def latest_sessions(database: Database, active: Collection[int]) -> dict[str, Summary]:
    """By unit. An `active` session, one that holds its unit, counts as later than any other."""
    query = """SELECT unit, id, state, coalesce(json_extract(result, '$.plant_time'), 0),
            json_extract(plan, '$.time_unit'),
            (SELECT count(json_extract(value, '$.samples')) FROM json_each(result, '$.trials')),
            (SELECT json_group_array(json_extract(value, '$.cost')) FROM json_each(result, '$.trials'))
        FROM sessions WHERE id IN (SELECT max(id) FROM sessions GROUP BY unit UNION SELECT value FROM json_each(?))
        ORDER BY id IN (SELECT value FROM json_each(?))"""
    ids = canonical(list(active))
    rows = database.execute(query, ids, ids)
    return {
        unit: Summary(session, state, time, time_unit, count, [each for each in json.loads(costs) if each is not None])
        for unit, session, state, time, time_unit, count, costs in rows
    }


def waiting_since(database: Database, planned: str, proposed: str) -> dict[str, str]:
    """By unit: the stamp of the oldest proposal or unexpired plan. The arguments name those two states."""
    query = """SELECT unit, min(changed_at) FROM sessions
        WHERE state = ? OR (state = ? AND json_extract(plan, '$.expires_at') >= ?) GROUP BY unit"""
    return {row[0]: row[1] for row in database.execute(query, proposed, planned, stamp())}
