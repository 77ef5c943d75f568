"""The site file's [monitor] table."""

from typing import Annotated

from pydantic import Field

from gateway.tables import SECONDS, Seconds, Table, Whole


class MonitorOptions(Table):
    period: Annotated[Seconds, Field(ge=0.01, le=3600)] = 1.0
    """Between two samples of a loop."""
    loops_per_read: Annotated[Whole, Field(ge=1)] | None = None
    """A session on the same connection may have to wait for one such read. The default suits the protocol."""
    keep_traces: Annotated[Seconds, Field(ge=SECONDS["d"], le=36500 * SECONDS["d"])] = 90 * SECONDS["d"]
    """Counted from a session's last change of state. The floor catches a number that was meant as days."""
