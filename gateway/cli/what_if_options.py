"""`--speed` and `--set`, which `what-if` and `plan --test` share."""

import math
from typing import Annotated, Any

import typer

from gateway.errors import InputError
from gateway.tuning.aim import StyleName

Speed = Annotated[float | None, typer.Option("--speed", help="A factor on every loop's gain, from 0.25 to 4.")]
Typed = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="LOOP.TAG=N", help="A setting as the faceplate shows it, such as flow.reset=12."),
]
TestedSession = Annotated[
    int | None,
    typer.Option("--test", metavar="SESSION", help="Test just the settings that what-if shows for this session."),
]


def question_of(style: StyleName | None, speed: float | None, typed: list[str] | None) -> dict[str, Any]:
    settings: dict[str, float] = {}
    for text in typed or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not name or not math.isfinite(number):
            raise InputError(f"--set {text}: write a name and a number, such as flow.gain=0.8")
        if name in settings:
            raise InputError(f"--set: {name} is given twice")
        settings[name] = number
    return {"style": style, "speed": 1.0 if speed is None else speed, "settings": settings}


def requested_test(
    session: int | None, style: StyleName | None, speed: float | None, typed: list[str] | None
) -> dict[str, Any]:
    """The keys that it adds to a plan request."""
    if session is not None:
        return {"test": {"session": session} | question_of(style, speed, typed)}
    if typed or speed is not None:
        raise InputError("--speed and --set need --test SESSION")
    return {}
