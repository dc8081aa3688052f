"""A lock that notices when a change made under it was cut short."""

from _thread import RLock
from collections.abc import Callable
from types import TracebackType

from .errors import is_deliberate


class Guard(RLock):  # type: ignore[misc]
    """A reentrant lock. Code under it checks first and changes after, so one of our own errors
    leaves nothing half done. Any other exception may, and `on_fault` hears of it before another
    thread can look.
    """

    on_fault: Callable[[BaseException], None]

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if error is None:
            self.release()
            return
        try:
            if not is_deliberate(error):
                self.on_fault(error)
        finally:
            self.release()


def guard(on_fault: Callable[[BaseException], None]) -> Guard:
    lock = Guard()
    lock.on_fault = on_fault
    return lock
