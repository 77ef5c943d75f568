"""The table [unit.method.adapt]."""

from typing import Annotated

from pydantic import Field

from gateway.tables import Duration, Flag, Limits, MethodTable, Positive

Share = Annotated[Positive, Field(lt=1)]


class AdaptOptions(MethodTable):
    advisory: Flag = False
    """Write nothing, and report what would have been set."""
    trust_form: Flag = False
    """Change a loop's gains before it has been seen to act as the site file says."""
    window: Duration | None = None
    """How long gains may be adapted; four holds, or the test steps and one hold more, by default."""
    write_interval: Duration | None = None
    """The least time between two changes; a tenth of a hold by default."""
    max_change: Share = 0.25
    """Of each gain, in one adaptation."""
    horizon: Duration | None = None
    """How far past the dead time to predict; a sixth of a hold by default."""
    threshold: dict[str, Positive] = Field(default_factory=dict)
    """By loop name: the deviation from the setpoint that is tolerated at rest."""
    load_peak: dict[str, Positive] = Field(default_factory=dict)
    """By loop name: the height of the nominal load envelope; ten thresholds by default."""
    overshoot: Share = 0.2
    servo_band: Share = 0.1
    """Of a setpoint step: where the servo envelope ends."""
    scale_limits: Limits = (0.5, 2.0)
    """How far a load envelope may be scaled."""
