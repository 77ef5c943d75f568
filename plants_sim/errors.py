"""What can go wrong in a simulator."""


class SetupError(ValueError):
    """The simulator cannot be built or served as described."""


class RefusedError(Exception):
    """A point does not take this value now. Nothing changed."""
