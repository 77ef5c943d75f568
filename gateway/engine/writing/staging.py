"""A commit takes up everything that waits behind it, and not just the value that the gateway wrote."""

from gateway.links.port import NotSentError, WriteRefusedError
from gateway.links.unit_io import UnitIO
from gateway.site.tags import WRITE


async def stale_inlets(unit_io: UnitIO, signal: str) -> dict[str, float]:
    """The other write addresses behind the signal's commit that differ from what runs, each with the running value.

    Raises LinkError, or WriteRefusedError if a running value cannot be read.
    """
    others, port = unit_io.committed_with(signal), unit_io.channel.port
    if not others:
        return {}
    if not port.connected:
        raise NotSentError("not connected")
    inlets = [other + WRITE for other in others]
    readings, stale = await unit_io.channel.read((*others, *inlets)), {}
    for other, inlet, running, waiting in zip(others, inlets, readings, readings[len(others) :], strict=False):
        if running.problem:
            raise WriteRefusedError(f"its commit would also set {other}, which cannot be read: {running.problem}")
        if waiting.problem or not port.rounding(inlet).same(waiting.value, running.value):
            stale[inlet] = running.value
    return stale
