"""How a ledger joins its changes, and reads its earlier format."""

from gateway.engine.writing.ledger import Change, Ledger
from tests.support.ledger_case import RETUNE, STEP


def test_a_change_is_not_joined_across_a_mark():
    ledger = Ledger([Change(*STEP)])
    assert ledger.mark() == 1
    for value in (53, 54):
        ledger.enter(Change("sp", value - 1, value), ["sp"])
    assert (ledger.was(), ledger.was(1), ledger.written(), len(ledger.changes)) == (
        {"sp": 50},
        {"sp": 52},
        {"sp": 54},
        2,
    )


def test_a_ledger_of_version_1_is_read():
    changes = [{"signal": "sp", "old": 50, "new": 52}, {"signal": "gain", "old": 1, "new": 2}]
    data = {"changes": changes, "unsettled": ["gain"], "foreign": ["load", "op"], "token": 7}
    ledger = Ledger.from_json(data, {"sp": 50, "load": 3})
    assert (ledger.known, ledger.theirs) == ({"sp": 52, "gain": 1, "load": 3}, {"load": 3, "op": 0})
    assert [(sent.signal, sent.old, sent.new) for sent in ledger.open] == [RETUNE] and ledger.armed
    assert Ledger.from_json({"token": 7}, {"sp": 50}) == Ledger(token=7)
    assert not Ledger.from_json({"changes": changes}, {}).armed
