"""Which loop's output is which loop's setpoint."""

from collections.abc import Sequence

from gateway.site.loops import Loop


def cascade_pairs(loops: Sequence[Loop]) -> tuple[tuple[int, int], ...]:
    """The indices of each outer loop and the one that it feeds, innermost first. Raises ValueError."""
    names = [loop.name for loop in loops]
    inner_of: dict[int, int] = {}
    for outer, loop in enumerate(loops):
        if loop.feeds is None:
            continue
        if loop.feeds not in names:
            raise ValueError(
                f"loop {loop.name!r}: feeds = {loop.feeds!r} is not one of its unit's loops: {', '.join(names)}; "
                "put both loops of a cascade in one unit"
            )
        inner = names.index(loop.feeds)
        if rivals := [names[other] for other in inner_of if inner_of[other] == inner]:
            raise ValueError(f"loops {rivals[0]!r} and {loop.name!r} both feed {loop.feeds!r}, which has one setpoint")
        inner_of[outer] = inner
    pairs = sorted(inner_of.items(), key=lambda pair: len(_chain(pair[0], inner_of, names)))
    for outer, inner in pairs:
        _check(loops[outer], loops[inner])
    return tuple(pairs)


def check_holds(loops: Sequence[Loop], sample: float) -> None:
    """Raises ValueError."""
    for loop in loops:
        if loop.hold and not any(each.feeds == loop.name for each in loops):
            raise ValueError(f"loop {loop.name!r}: only a cascade's inner loop has a hold of its own; set the unit's")
        if loop.hold and loop.hold < 10 * sample:
            raise ValueError(f"loop {loop.name!r}: hold = {loop.hold:g} must span at least 10 samples of {sample:g}")


def setpoint_line(outer: Loop, inner: Loop) -> tuple[float, float]:
    """(slope, offset): the inner setpoint is slope · output + offset."""
    if not (outer.feed_scaling == "span" and outer.op_span and inner.pv_span):
        return 1.0, 0.0
    slope = inner.pv_width / outer.op_width
    return slope, inner.pv_span[0] - slope * outer.op_span[0]


def _chain(outer: int, inner_of: dict[int, int], names: list[str]) -> list[int]:
    chain = [outer]
    while chain[-1] in inner_of:
        chain.append(inner_of[chain[-1]])
        if chain[-1] in chain[:-1]:
            raise ValueError(f"feeds goes round in a circle: {' feeds '.join(names[i] for i in chain)}")
    return chain


def _check(outer: Loop, inner: Loop) -> None:
    if inner.form.cascade_code is None:
        raise ValueError(
            f"loop {inner.name!r} is fed by {outer.name!r}, so it needs form.cascade: "
            "the mode in which it takes its setpoint from that loop"
        )
    if outer.feed_scaling == "span" and not (outer.op_span and inner.pv_span):
        raise ValueError(f'loop {outer.name!r}: feed_scaling = "span" needs its op_span, and pv_span of {inner.name!r}')
