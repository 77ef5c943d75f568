"""The engine's own check of a route. It trusts no method, only the stored certificates."""

from gateway.errors import AbortError
from gateway.tuning.pid_blocks import PidBlocks, Write
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.route import UNCERTIFIABLE, Route
from gateway.tuning.settings import Settings


def certified_writes(
    route: Route, blocks: PidBlocks, current: Settings, auto: tuple[bool, ...], margin: float
) -> list[Write]:
    """The route's writes, if every state that a closed loop passes through lies in a certified box."""
    loops = route.loops
    idle = not any(auto[loop] for loop in loops)
    _require(idle or len(loops) == current.size, "a route for some of the loops needs those in manual")
    _require(route.proof.margin >= margin, f"the certificate is for less than the demanded margin of {margin:g}")
    _require(route.target.of_loops(loops) in route.proof.box, "the settings lie outside their certificate")
    _require(all(each.certified and each.recheck() for each in route.certificates), "a certificate does not hold")
    if route.uncertified_start:
        _require(disk_margin(route.proof.model, current) < UNCERTIFIABLE, "the running settings can be certified")
    writes: list[Write] = []
    for number, hop in enumerate(route.hops):
        _require(blocks.snap(hop.target).of_loops(loops) in hop.certificate.box, "the rounded values leave the box")
        passing = blocks.writes(current, hop.target)
        _require(
            all(write.slot.row in loops for write in passing),
            "the route changes a loop that it does not cover",
        )
        if not idle and not (route.uncertified_start and number == 0):
            inside = all(write.result in hop.certificate.box for write in passing)
            _require(inside and current in hop.certificate.box, "a half-written mix lies outside the certified box")
        writes += passing
        current = hop.target
    return writes


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise AbortError("certificate", f"settings refused: {complaint}")
