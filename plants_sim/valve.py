"""A valve with friction: a deadband, and a jump when it breaks free."""


class StickyValve:
    """In output units. After a reversal the command travels `deadband + slip_jump` before the valve moves.

    The valve then jumps by `slip_jump` and slides along, half a deadband behind, until the command stops or turns.
    """

    def __init__(self, position: float, deadband: float, slip_jump: float) -> None:
        self._position, self._play, self._slip_jump = position, deadband / 2, slip_jump
        self._sliding = 0
        """The direction, or 0 while it is stuck."""

    def follow(self, command: float) -> float:
        """The position for the next scan."""
        pull = command - self._position
        direction = 1 if pull > 0 else -1
        friction = self._play if direction == self._sliding else self._play + self._slip_jump
        # The margin keeps rounding from passing for a command that still moves.
        self._sliding = direction if abs(pull) > friction + 1e-12 * abs(command) else 0
        if self._sliding:
            self._position = command - direction * self._play
        return self._position
