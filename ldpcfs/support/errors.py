"""The errors that callers are meant to handle. File operations raise plain OSError."""

import os


class PoolError(Exception):
    """A job cannot be done. The message names the cause and is fit to show to a user."""


class PoolBusy(PoolError):
    """Another process owns the pool."""

    def __init__(self, message: str, socket: str | None = None) -> None:
        super().__init__(message)
        self.socket = socket


def os_error(number: int, detail: str | None = None) -> OSError:
    """An error that we raise on purpose, with nothing left half done."""
    error = OSError(number, detail or os.strerror(number))
    vars(error)["deliberate"] = True
    return error


def is_deliberate(error: BaseException) -> bool:
    return isinstance(error, PoolError) or "deliberate" in vars(error)


def cause(error: BaseException) -> str:
    """What went wrong, in words and without an errno prefix."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
