"""The engine's own check of a route. It trusts no method, only the stored certificates."""

from collections.abc import Sequence

from gateway.errors import AbortError
from gateway.tuning.pid_blocks import PidBlocks, Write
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.route import UNCERTIFIABLE, Route
from gateway.tuning.settings import Box, Settings


def certified_writes(
    route: Route,
    blocks: PidBlocks,
    current: Settings,
    auto: tuple[bool, ...],
    margin: float,
    cascades: Sequence[tuple[int, int]] = (),
) -> list[Write]:
    """The route's writes, if every state that a closed loop passes through lies in a certified box.

    `cascades` are pairs of an outer and an inner loop.
    """
    loops, start = route.loops, current
    idle = not any(auto[loop] for loop in loops)
    if cascades:
        _require(current.size == 2 and len(loops) == 1, "a cascade's loops change one at a time, with no others beside")
    else:
        _require(idle or len(loops) == current.size, "a route for some of the loops needs those in manual")
    _require(route.proof.margin >= margin, f"the certificate is for less than the demanded margin of {margin:g}")
    _require(route.target.of_loops(loops) in route.proof.box, "the settings lie outside their certificate")
    _require(all(each.certified and each.recheck() for each in route.certificates), "a certificate does not hold")
    if route.uncertified_start:
        own_margin = disk_margin(route.proof.model, current.of_loops(loops))
        _require(own_margin < UNCERTIFIABLE, "the running settings can be certified")
    writes: list[Write] = []
    for number, hop in enumerate(route.hops):
        _require(blocks.snap(hop.target).of_loops(loops) in hop.certificate.box, "the rounded values leave the box")
        passing = blocks.writes(current, hop.target)
        _require(
            all(write.slot.row in loops for write in passing),
            "the route changes a loop that it does not cover",
        )
        if not idle and not (route.uncertified_start and number == 0):
            states = [current, *(write.result for write in passing)]
            inside = all(each.of_loops(loops) in hop.certificate.box for each in states)
            _require(inside, "a half-written mix lies outside the certified box")
        writes += passing
        current = hop.target
    for outer, inner in cascades:
        _check_closed_cascade(route, [start, *(write.result for write in writes)], outer, inner, auto[outer])
    return writes


def _check_closed_cascade(route: Route, states: list[Settings], outer: int, inner: int, closed: bool) -> None:
    """The outer loop's plant holds the inner loop, so each of its certificates is for one set of inner settings."""

    def holds(inner_settings: Settings | None, state: Settings) -> bool:
        return inner_settings is not None and state.of_loops([inner]) in Box.around(inner_settings)

    if route.loops == (outer,):
        _require(holds(route.inner_settings, states[0]), "the outer loop was certified on other inner settings")
    elif closed:
        for state in states:
            boxes = [each.certificate.box for each in route.enclosures if holds(each.inner_settings, state)]
            covered = any(state.of_loops([outer]) in box for box in boxes)
            _require(covered, "the inner loop's change is not certified with the outer loop closed")


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise AbortError("certificate", f"settings refused: {complaint}")
