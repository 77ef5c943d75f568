"""A control loop in the site file."""

from typing import Literal, Self

from pydantic import model_validator

from gateway.site.block_form import Action, BlockForm
from gateway.site.tags import Tag, WritableTag
from gateway.tables import (
    Duration,
    DurationRange,
    Flag,
    Instant,
    Limits,
    Name,
    NonNegative,
    Number,
    Positive,
    Range,
    Table,
)
from gateway.tuning.aim import GoalName


class GainTags(Table):
    gain: WritableTag
    reset: WritableTag
    derivative: WritableTag | None = None


class LoopTags(GainTags):
    pv: Tag
    sp: WritableTag
    op: WritableTag
    """The controller's output, before any load step is added."""
    mode: WritableTag
    mode_target: WritableTag | None = None
    """Written instead of `mode` on blocks that keep target and actual mode apart."""
    weight: WritableTag | None = None
    period: WritableTag | None = None
    load: WritableTag | None = None

    @model_validator(mode="after")
    def _one_way_to_the_mode(self) -> Self:
        if self.mode_target and self.mode.companions():
            raise ValueError("mode_target is written instead of mode, so write and commit belong to mode_target")
        return self


class Metrics(Table):
    """One number for each measure of a response."""

    iae: NonNegative = 0.0
    ise: NonNegative = 0.0
    itae: NonNegative = 0.0
    tv: NonNegative = 0.0
    settling: NonNegative = 0.0
    overshoot: NonNegative = 0.0


class LoopGoal(Table):
    """What a loop is for."""

    goal: GoalName = "setpoint"
    band: Positive | None = None
    """For averaging: how far the PV may stray from its setpoint. Half the way to the nearer stop limit by default."""
    flow_change: Positive | None = None
    """For averaging: the upset, as the move of the output that balances it. A tenth of its range by default."""

    @model_validator(mode="after")
    def _for_averaging(self) -> Self:
        if self.goal != "averaging" and (self.band or self.flow_change):
            raise ValueError('band and flow_change need goal = "averaging"')
        return self


class Tunable(Table):
    """Limits in parallel form and engineering units."""

    kp_range: Range | None = None
    ki_range: Range | None = None
    kd_range: Range | None = None


class Coupling(Tunable):
    """An element off the diagonal: it acts on its loop's output, from another loop's error."""

    error: Name
    tags: GainTags


class Loop(Tunable, LoopGoal):
    name: Name
    description: str = ""
    pv_unit: str = ""
    op_unit: str = ""
    pv_limits: Limits
    """A PV outside these stops the experiment."""
    op_limits: Limits
    pv_span: Limits | None = None
    """The transmitter's range."""
    op_span: Limits | None = None

    form: BlockForm = BlockForm()
    action: Action = "signed"
    feeds: Name | None = None
    """The loop of this unit whose setpoint is this loop's output."""
    feed_scaling: Literal["engineering", "span"] = "engineering"
    """The output is in the fed loop's PV units, or else op_span maps onto that loop's pv_span."""
    setpoint_tracking: Flag = False
    """In manual the block keeps its setpoint equal to the PV."""
    period: Duration | None = None
    """The block's sample time where no tag holds it; the unit's scan by default."""
    weight: NonNegative = 1.0
    """The block's setpoint weight where no tag holds it."""
    derivative_filter: Instant = 0.0
    period_range: DurationRange | None = None
    weight_range: Range = (0.0, 1.0)

    hold: Duration | None = None
    """Only for a cascade's inner loop, which is far faster than the unit's hold."""
    setpoint_step: Number = 0.0
    setpoint_at: Instant | None = None
    load_step: Number = 0.0
    load_at: Instant | None = None
    relay_step: Positive | None = None
    """The largest move of the output in a relay test."""

    weights: Metrics = Metrics(iae=0.9, tv=0.1)
    """Where no loop states any, `guided` minimises setpoint and load error instead."""
    reference: Metrics | None = None
    """What divides each measure in the cost; the baseline's own values by default."""

    tags: LoopTags
    coupling: tuple[Coupling, ...] = ()

    @property
    def pv_width(self) -> float:
        low, high = self.pv_span or self.pv_limits
        return high - low

    @property
    def op_width(self) -> float:
        low, high = self.op_span or self.op_limits
        return high - low

    @property
    def scale(self) -> float:
        """The size of a move that matters in this PV."""
        return abs(self.setpoint_step) or 0.05 * (self.pv_limits[1] - self.pv_limits[0])

    def mapped_tags(self) -> dict[str, Tag]:
        """By role. The mode tags know the text or Booleans that they hold."""
        tags, modes = {role: tag for role, tag in self.tags if tag}, self.form.named_modes
        return tags | {role: tags[role].holding(modes) for role in ("mode", "mode_target") if modes and role in tags}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.feed_scaling == "span" and self.feeds is None:
            raise ValueError("feed_scaling needs feeds, the loop whose setpoint this one sets")
        if self.load_step and self.tags.load is None:
            raise ValueError("load_step needs tags.load, the input that adds a step to the output")
        if self.period_range and self.tags.period is None:
            raise ValueError("period_range needs tags.period")
        if self.kd_range and self.tags.derivative is None:
            raise ValueError("kd_range needs tags.derivative")
        if self.form.preset and "action" not in self.model_fields_set:
            raise ValueError("a preset needs action: reverse, direct, signed or inverted")
        if self.form.scaling == "span" and self.pv_span is None:
            raise ValueError('a form with scaling = "span" needs pv_span, the transmitter\'s range')
        if self.weight_range[0] < 0 or self.weight_range[1] > 1:
            raise ValueError("weight_range must lie within [0, 1]")
        for key, limits in (("kp_range", self.kp_range), ("ki_range", self.ki_range)):
            if limits and limits[0] < 0 < limits[1]:
                raise ValueError(f"{key} crosses zero, which would let the loop's action reverse")
        for key, step, limits in (
            ("setpoint_step", self.setpoint_step, self.pv_limits),
            ("load_step", self.load_step, self.op_limits),
            ("relay_step", self.relay_step or 0.0, self.op_limits),
        ):
            if abs(step) >= limits[1] - limits[0]:
                raise ValueError(f"{key} = {step:g} does not fit between {limits[0]:g} and {limits[1]:g}")
        return self
