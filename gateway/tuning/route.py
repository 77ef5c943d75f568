"""Certified ways from the running settings to new ones."""

from dataclasses import dataclass
from typing import Any

from gateway.tuning.forms import FormError
from gateway.tuning.identify.estimate import Estimate
from gateway.tuning.pid_blocks import PidBlocks
from gateway.tuning.robust.certificate import Certificate, certify
from gateway.tuning.robust.margins import disk_margin
from gateway.tuning.search.space import Space
from gateway.tuning.settings import Box, Settings
from gateway.tuning.signoff import Signoff

LEAST_UNCERTAINTY = 0.1
"""No model of a real plant is believed to better than 10% in gain."""
UNCERTIFIABLE = LEAST_UNCERTAINTY / 2
"""Running settings with a smaller disk margin get no certificate."""
MOST_HALVINGS = 4
MOST_SLOWINGS = 30
PULLBACKS = (1.0, 0.98, 0.9, 0.75, 0.5, 0.25)


@dataclass(frozen=True)
class Hop:
    target: Settings
    certificate: Certificate
    """Its box holds the hop's start, its target and every half-written mix between them."""


@dataclass(frozen=True)
class Enclosure:
    """A certificate of a cascade's outer loop, whose model holds the inner loop on these settings."""

    inner_settings: Settings
    certificate: Certificate


@dataclass(frozen=True)
class Route:
    """Written forwards it sets a trial up; written backwards it restores through the same certified states."""

    hops: tuple[Hop, ...]
    proof: Certificate
    """That the destination itself has the demanded margin."""
    loops: tuple[int, ...]
    """The loops that the certificates speak of: all of them, except in a cascade or while closing loops."""
    uncertified_start: bool = False
    """The running settings cannot be certified, so the first hop's box holds its target alone."""
    inner_settings: Settings | None = None
    """For a cascade's outer loop: those of the inner loop, which its models hold."""
    enclosures: tuple[Enclosure, ...] = ()
    """For a cascade's inner loop, if the outer one is closed: one for each state on the way."""

    @property
    def target(self) -> Settings:
        return self.hops[-1].target

    @property
    def certificates(self) -> list[Certificate]:
        return [self.proof, *(hop.certificate for hop in self.hops), *(each.certificate for each in self.enclosures)]

    def summary(self) -> dict[str, Any]:
        return {
            "demanded_margin": self.proof.margin,
            "uncertified_start": self.uncertified_start,
            "boxes": [{"margin": each.margin, "mu": each.mu, **each.box.to_json()} for each in self.certificates[1:]],
        }


@dataclass(frozen=True)
class Verifier:
    """Decides which settings may run, and how to get to them from `home`."""

    estimate: Estimate
    blocks: PidBlocks
    limits: Box
    home: Settings
    margin: float
    signoff: Signoff | None = None
    """Where given, settings must keep its limits too."""

    def demand(self, settings: Settings) -> float:
        """The disk margin that the model must show: the site's, widened by the model's error."""
        return self.margin + self.estimate.allowance(settings)

    def admits(self, settings: Settings) -> bool:
        margin = disk_margin(self.estimate.model, settings)
        if margin < self.margin or (self.signoff and not self.signoff.allows(settings)):
            return False
        return margin >= self.demand(settings)

    def route_towards(self, wanted: Settings, anchor: Settings) -> Route | None:
        """A route to `wanted`, or else to the nearest certifiable settings on the way back to `anchor`."""
        space = Space(self.limits, self.home)
        for share in PULLBACKS:
            if route := self.route_to(space.between(anchor, wanted, share)):
                return route
        return None

    def slowed_to_safety(self, settings: Settings) -> Settings:
        """Slows down whichever loop gains most margin by it, or all of them, until the demand is met."""
        model, loops = self.estimate.model, list(range(settings.size))
        for _ in range(MOST_SLOWINGS):
            single = max((settings.slowed([loop], 0.85) for loop in loops), key=lambda each: disk_margin(model, each))
            worthwhile = disk_margin(model, single) > disk_margin(model, settings) + 0.02
            settings = self.limits.clip(single if worthwhile else settings.slowed(loops, 0.85))
            if self.admits(settings):
                break
        return settings

    def route_to(self, wanted: Settings) -> Route | None:
        """The route ends on what the tags can hold of `wanted`. Its certificates pass the engine's own recheck."""
        try:
            target = self._writable(wanted)
            if target is None or not self.admits(target):
                return None
            proof = certify(self.estimate.model, Box.around(target), self.demand(target))
            if not proof.recheck():
                return None
            loops = tuple(range(target.size))
            own_margin = disk_margin(self.estimate.model, self.home)
            if own_margin < UNCERTIFIABLE:
                return Route((Hop(target, proof),), proof, loops, uncertified_start=True)
            # Settings that already run with little margin can only be left through boxes with less.
            uncertainty = min(max(proof.margin - self.margin, LEAST_UNCERTAINTY), own_margin / 2)
            hops = self._hops(self.home, target, uncertainty, MOST_HALVINGS)
        except FormError:
            return None
        return Route(tuple(hops), proof, loops) if hops else None

    def _writable(self, wanted: Settings) -> Settings | None:
        """Rounding may carry a value just over a limit; a slightly smaller box avoids that."""
        reach, centre = Box.around(self.limits.low, self.limits.high, self.home), self.limits.centre
        target = self.limits.clip(wanted)
        for nudge in (0.0, 1e-6, 1e-4, 1e-2, 0.1):
            snapped = self.blocks.snap(target)
            over = [p for p in reach.free_parameters() if reach.clip(snapped)[p] != snapped[p]]
            if not over:
                return snapped
            target = target.with_values((p, target[p] + nudge * (centre[p] - target[p])) for p in over)
        return None

    def _hops(self, start: Settings, end: Settings, uncertainty: float, halvings: int) -> list[Hop] | None:
        mixes = [write.result for write in self.blocks.writes(start, end)]
        certificate = certify(self.estimate.model, Box.around(start, end, *mixes), uncertainty)
        if certificate.recheck():
            return [Hop(end, certificate)]
        if not halvings:
            return None
        middle = self.blocks.snap(Space(Box.around(start, end), start).between(start, end, 0.5))
        if disk_margin(self.estimate.model, middle) <= uncertainty:
            return None
        first = self._hops(start, middle, uncertainty, halvings - 1)
        second = first and self._hops(middle, end, uncertainty, halvings - 1)
        return first + second if first and second else None
