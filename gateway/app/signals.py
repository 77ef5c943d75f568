"""The signals that ask a command to restore and exit."""

import signal
from collections.abc import Callable
from types import FrameType

Handler = Callable[[int, FrameType | None], object] | signal.Handlers


def on_stop_signals(handler: Handler) -> None:
    """SIGHUP stays ignored if it is, since that is how nohup lets a command outlive its terminal."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            signal.signal(number, handler)


class Interruption:
    """Raises KeyboardInterrupt at the first signal only: a closing terminal sends several."""

    def __init__(self) -> None:
        self.happened = False

    def __call__(self, _number: int, _frame: FrameType | None) -> None:
        if not self.happened:
            self.happened = True
            raise KeyboardInterrupt
