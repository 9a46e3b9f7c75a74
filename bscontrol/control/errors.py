"""Why a cell says no. Each message says what to change."""

from bscontrol.models import Round


class NotFoundError(LookupError):
    pass


class InvalidRequestError(ValueError):
    pass


class ConflictError(Exception):
    """The request is sound, but does not suit the present state."""


class NobodyServedError(ConflictError):
    def __init__(self, message: str, failed: Round) -> None:
        super().__init__(message)
        self.round = failed


class ChangedMeanwhileError(Exception):
    """The caller's precondition does not hold."""


class QueueFullError(Exception):
    pass


class NotNowError(Exception):
    """A wait ran out, or the service is stopping. The same request may succeed later."""


class DeadlineError(NotNowError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"deadline_ms has passed, and {cause}; try again")
