"""What one loop's page shows."""

from itertools import pairwise
from typing import NamedTuple
from urllib.parse import quote

from gateway.engine.planning.drafting import describe_signal
from gateway.monitor.history import HAND_CAUSES, Noted
from gateway.monitor.loop import WatchedLoop
from gateway.web.wording.terms import signal_label

CAUSES = {
    "found": "First seen",
    "hand": "Changed by hand",
    "unwatched": "Changed by hand while the gateway was not watching",
    "accepted": "Accepted",
    "rolled_back": "Rolled back",
    "unrestored": "Not put back",
}


class Setting(NamedTuple):
    signal: str
    label: str
    unit: str


class HistoryRow(NamedTuple):
    noted: Noted
    words: str
    by_hand: bool
    changed: list[str]


def loop_path(watched: WatchedLoop) -> str:
    # A browser would resolve a name that is only dots. No name ends in a space, so one can protect it.
    names = (name + " " * (name in (".", "..")) for name in (watched.unit, watched.loop.name))
    return "/loops/" + "/".join(quote(name, safe="") for name in names)


def settings_of(watched: WatchedLoop) -> list[Setting]:
    """As the faceplate names them."""
    unit_io = watched.unit_io
    own = [describe_signal(unit_io, name) for slot, name in unit_io.slots.items() if slot.row == watched.index]
    return [Setting(each.signal, *signal_label(each, unit_io.unit.loops, unit_io.site.time_unit)) for each in own]


def history_rows(history: list[Noted], settings: list[Setting]) -> list[HistoryRow]:
    """Newest first, without the changes to the unit's other loops."""
    rows: list[HistoryRow] = []
    for before, noted in pairwise([*history[:1], *history]):
        changed = [each.signal for each in settings if before.values[each.signal] != noted.values[each.signal]]
        if changed or not rows:
            rows.append(HistoryRow(noted, CAUSES[noted.cause], noted.cause in HAND_CAUSES, changed))
    return rows[::-1]
