"""A commit takes up everything that waits behind it, and not just the value that the gateway wrote."""

from collections.abc import Sequence

from gateway.links.port import NotSentError, WriteRefusedError
from gateway.links.unit_io import UnitIO
from gateway.site.tags import WRITE


async def stale_inlets(unit_io: UnitIO, signals: Sequence[str]) -> dict[str, float]:
    """Those of these signals' write addresses that differ from what runs, each with the running value.

    Raises LinkError, or WriteRefusedError if a running value cannot be read.
    """
    port = unit_io.channel.port
    if not signals:
        return {}
    if not port.connected:
        raise NotSentError("not connected")
    inlets = [signal + WRITE for signal in signals]
    readings, stale = await unit_io.channel.read((*signals, *inlets)), {}
    for k, signal in enumerate(signals):
        inlet, running, waiting = inlets[k], readings[k], readings[len(signals) + k]
        if running.problem:
            raise WriteRefusedError(f"a commit would set {signal}, which cannot be read: {running.problem}")
        if waiting.problem or not port.rounding(inlet).same(waiting.value, running.value):
            stale[inlet] = running.value
    return stale
