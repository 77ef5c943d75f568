"""Why a request is refused or a session ends."""


class InputError(Exception):
    """Something that the user supplied is wrong. The message names the file, the key and the cause."""


class CommandFailedError(Exception):
    """The input was fine, but the command could not do its job."""


class RefusedError(Exception):
    """A request cannot be granted now. Nothing was changed."""


class NotFoundError(RefusedError):
    pass


class AbortError(Exception):
    """Ends the session in a restore. `cause` is one word from a fixed set, for metrics."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(cause, message)
        self.cause, self.message = cause, message

    def __str__(self) -> str:
        return self.message


class TripError(AbortError):
    """The process misbehaves. If trial settings are running, they may be the reason."""


class WriteFailedError(AbortError):
    def __init__(self, message: str) -> None:
        super().__init__("write", message)
