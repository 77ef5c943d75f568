"""What can go wrong in a simulator."""


class SetupError(ValueError):
    """The simulator cannot be built or served as described."""


class RefusedError(Exception):
    """A point does not take this value now. Nothing changed."""


class UnansweredError(Exception):
    """The client gets no answer to this request."""


class DeferredError(Exception):
    """The write is taken, and will be carried out later."""


class BadQualityError(Exception):
    def __init__(self, last_value: float) -> None:
        super().__init__("has bad quality")
        self.last_value = last_value
