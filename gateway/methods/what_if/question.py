"""How an engineer names the settings that they want to see."""

from typing import Annotated

from pydantic import Field

from gateway.tables import Number, Table, Whole
from gateway.tuning.aim import StyleName

MOST_SPEED = 4.0


class Question(Table):
    """It starts from the session's proposal, or else the running settings. The keys then apply in this order."""

    style: StyleName | None = None
    """Scales each loop until it has this style's peak sensitivity."""
    speed: Annotated[Number, Field(ge=1 / MOST_SPEED, le=MOST_SPEED)] = 1.0
    """A factor on every loop's gain. The reset time follows where the plant calls for that."""
    settings: dict[str, Annotated[Number, Field(ge=-1e12, le=1e12)]] = Field(default_factory=dict)
    """As the faceplate shows them, by names such as `flow.gain` and `flow.reset`."""


class TestRequest(Question):
    session: Whole
    """Whose model certifies the settings."""
