"""Tags that are written at another address than they are read, or that wait for a commit."""

from contextlib import suppress

import pytest

from gateway.engine.writing.ledger import Change
from gateway.errors import AbortError, WriteFailedError
from gateway.links.port import LinkError, Reading, WriteRefusedError
from gateway.site.tags import COMMIT, WRITE
from tests.support.bench import GAIN, OP, OWNER, RESET, SP, Bench, virtual
from tests.support.sites import small_site


def staged_bench(gain=("write", "commit"), **keys):
    """Output and reset have a write address and a commit. The gain has the keys given, and shares the latter."""
    (loop,) = small_site()["unit"][0]["loop"]
    for role, has in (("gain", gain), ("reset", ("write", "commit"))):
        nodes = {"write": f"ns=2;s={role}.new", "commit": {"node": "ns=2;s=commit", "value": 7}}
        loop["tags"][role] |= {key: nodes[key] for key in has}
    loop["tags"]["op"] |= {"write": "ns=2;s=op.new", "commit": "ns=2;s=op.commit"}
    bench = Bench(loop=[loop], **keys)
    plant, behind = bench.plant, [signal for signal in (GAIN, RESET) if signal + WRITE in bench.plant]
    plant |= {signal + WRITE: plant[signal] for signal in behind}
    for signal in (GAIN, RESET):
        plant.on_write[signal + COMMIT] = lambda _: plant.update({each: plant[each + WRITE] for each in behind})
    plant.on_write[OP + COMMIT] = lambda _: plant.update({OP: plant[OP + WRITE]})
    return bench


def fail_once(bench, signal, error):
    usual = bench.plant.on_write.get(signal, lambda value: bench.plant.update({signal: value}))

    def fail(_):
        bench.plant.on_write[signal] = usual
        raise error

    bench.plant.on_write[signal] = fail


@pytest.mark.parametrize(
    ("waiting", "first"), [(10.0, []), (3.0, [(RESET + WRITE, 10)]), (None, [(RESET + WRITE, 10)])]
)
@virtual
async def test_a_commit_takes_up_only_the_value_that_was_meant(waiting, first):
    bench = staged_bench()
    bench.plant[RESET + WRITE] = waiting
    await bench.writer.change(GAIN, 2.0)
    assert bench.plant.writes == [*first, (GAIN + WRITE, 2), (GAIN + COMMIT, 7)] and not bench.ledger.staged
    assert bench.events("restaged") == [{"signal": signal, "value": value} for signal, value in first]


@pytest.mark.parametrize(("connected", "why"), [(True, "reset, which cannot be read"), (False, "not sent")])
@virtual
async def test_nothing_is_sent_unless_all_behind_the_commit_can_be_read(connected, why):
    bench = staged_bench()
    bench.plant[RESET], bench.plant.connected = None, connected
    with pytest.raises(WriteFailedError, match=why):
        await bench.writer.change(GAIN, 2.0)
    assert not (bench.plant.writes or bench.ledger.open or bench.ledger.staged)


@virtual
async def test_a_write_whose_intent_cannot_be_stored_leaves_nothing_to_clear():
    bench = staged_bench()
    bench.store.database.execute("PRAGMA query_only = ON")
    with pytest.raises(AbortError, match="audit log"):
        await bench.writer.change(GAIN, 2.0)
    await bench.restore()
    assert not bench.plant.writes


@pytest.mark.parametrize("error", [WriteRefusedError("locked"), LinkError("silence")])
@virtual
async def test_restore_clears_a_write_whose_commit_failed(error):
    bench = staged_bench()
    fail_once(bench, GAIN + COMMIT, error)
    with pytest.raises(WriteFailedError, match="its commit failed"):
        await bench.writer.change(GAIN, 2.0)
    await bench.settle((SP, 52.0))
    assert bench.ledger.staged == [GAIN]
    await bench.restore()
    assert set(bench.plant.writes) == {(SP, 50), (GAIN + WRITE, 1)} and not bench.ledger.staged


@virtual
async def test_restore_clears_a_write_address_that_the_controller_has_not_taken_up():
    bench = staged_bench(gain=["write"])
    with pytest.raises(WriteFailedError, match="reads back 1 "):
        await bench.writer.change(GAIN, 2.0)
    await bench.restore()
    assert bench.plant.writes == [(GAIN + WRITE, 2), (GAIN + WRITE, 1)]


@virtual
async def test_a_value_that_reads_back_has_failed_without_its_commit_and_so_has_its_undoing():
    bench = staged_bench(gain=["commit"])
    for write in (bench.writer.change(GAIN, 2.0), bench.writer.put_back(Change(GAIN, 2.0, 1.0))):
        fail_once(bench, GAIN + COMMIT, LinkError("silence"))
        with pytest.raises(WriteFailedError, match="its commit failed"):
            await write
    await bench.settle()
    bench.plant[RESET + WRITE] = 3.0
    await bench.restore()
    assert bench.plant.writes == [(GAIN, 1), (RESET + WRITE, 10), (GAIN + COMMIT, 7)]


@pytest.mark.parametrize(
    "news", [{GAIN: 1.0, RESET: 10.0, OWNER: 0.0}, {GAIN: 3.0, RESET: 5.0}], ids=["watchdog", "operator"]
)
@virtual
async def test_no_later_commit_can_bring_back_a_trial_that_someone_else_has_undone(news):
    bench = staged_bench(watchdog=5)
    await bench.handshake.claim()
    await bench.settle((GAIN, 2.0), (RESET, 8.0))
    bench.plant |= news
    await bench.restore()
    assert all(bench.plant[each + WRITE] == bench.plant[each] == news[each] for each in (GAIN, RESET))


@virtual
async def test_restore_leaves_alone_a_write_address_that_needs_no_commit():
    bench = staged_bench(gain=["write"])
    bench.plant.on_write[GAIN + WRITE] = lambda value: bench.plant.update({GAIN: value})
    await bench.settle((GAIN, 2.0))
    bench.plant[GAIN] = 3.0
    await bench.restore()
    assert not bench.plant.writes


@virtual
async def test_restore_stages_no_output_for_a_loop_in_auto():
    bench = staged_bench(auto=False)
    fail_once(bench, OP + COMMIT, LinkError("silence"))
    with suppress(WriteFailedError):
        await bench.writer.change(OP, 45.0)
    bench.plant["rig.flow.mode"], bench.plant.writes = 1.0, []
    await bench.restore()
    assert not bench.plant.writes


@virtual
async def test_a_bad_reading_of_a_write_address_is_not_believed():
    async def read(signals):
        return [Reading(bench.plant[each], "stale" if each == RESET + WRITE else None) for each in signals]

    bench = staged_bench()
    bench.plant.read = read
    await bench.writer.change(GAIN, 2.0)
    assert bench.plant.writes[0] == (RESET + WRITE, 10)


@virtual
async def test_nothing_waits_behind_a_plain_tag():
    bench = staged_bench()
    fail_once(bench, SP, LinkError("silence"))
    with suppress(WriteFailedError):
        await bench.writer.change(SP, 52.0)
    assert not bench.ledger.staged
