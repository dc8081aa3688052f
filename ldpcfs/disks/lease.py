"""One writer, or any number of readers, where the kernel's locks do not reach every user.

Each holder creates a file of its own and then lists the others. Of two that start together, at
least one sees the other, so this needs only that a listing shows every completed write.
"""

import contextlib
import errno
import logging
import os
import re
import secrets
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..support.errors import cause, os_error
from ..support.processes import is_gone, machine

log = logging.getLogger(__name__)
RENEWAL_SECONDS = 5.0
TRUSTED_SECONDS = 30.0
"""A holder stops writing this long after it sent the last renewal that succeeded."""
TERM_SECONDS = 60.0
"""Others wait this long, which leaves time for the holder's last request to end."""

_RELEASE_SECONDS = 3
_ROUNDING_SECONDS = 5
"""Servers give times in whole seconds, and clocks run at slightly different rates."""
_NAME = re.compile(r"lease-(exclusive|shared)-([0-9a-f]{16})-([1-9][0-9]{0,8})-[0-9a-f]{16}")
_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EREMOTEIO)
_held: set[str] = set()


class Pace(NamedTuple):
    """How many times `RENEWAL_SECONDS` pass between renewals, while writing and while not."""

    writing: int = 1
    idle: int = 1


FREE = Pace()
BILLED = Pace(writing=3, idle=5)
BILLED_WITH_OLD_RIVALS = Pace(writing=1, idle=5)
"""The first release takes a lease that looks expired if it sees no renewal at the free pace."""


class LeaseFiles(Protocol):
    """Empty files at the top of a disk."""

    def touch(self, name: str, guard: Callable[[], None] = ...) -> None:
        """Create it, or renew its time. `guard` may veto each attempt by raising."""

    def exists(self, name: str) -> bool: ...

    def times(self) -> dict[str, float]:
        """When each lease was last touched, by the server's clock."""

    def remove(self, name: str) -> None: ...


def is_lease(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def new_name(exclusive: bool) -> str:
    kind = "exclusive" if exclusive else "shared"
    return f"lease-{kind}-{machine()}-{os.getpid()}-{secrets.token_hex(8)}"


class Lease:
    """Used once: one that has been lost never becomes good again."""

    def __init__(
        self, files: LeaseFiles, location: str, exclusive: bool, pace: Pace = FREE
    ) -> None:
        self._files, self._location, self.exclusive = files, location, exclusive
        self._name, self._pace = new_name(exclusive), pace
        self._renewed_at = self._needed_at = 0.0
        self._renewing = threading.Lock()
        self._recorded = True
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="lease", daemon=True)

    def acquire(self) -> bool:
        _held.add(self._name)
        try:
            started = _now()
            self._record()
            if self._has_rival():
                self._withdraw()
                return False
        except OSError:
            self._withdraw()
            raise
        self._renewed_at = started
        if self._recorded:
            self._renewer.start()
        return True

    @property
    def is_held(self) -> bool:
        """No one else can have taken it. With no write to wait for, that lasts nearly the term."""
        is_free = self._pace == FREE
        return self._lasts(TRUSTED_SECONDS if is_free else TERM_SECONDS - _ROUNDING_SECONDS)

    def refresh(self) -> None:
        """Before a write: make up for the renewals that an idle holder has left out."""
        self._needed_at = _now()
        overdue = (self._pace.writing + 0.5) * RENEWAL_SECONDS
        if self._pace != FREE and self._is_older(overdue):
            self._renew_if_older(overdue)

    def require(self) -> None:
        """Raise unless it is safe to write as the holder. Makes no request."""
        self._needed_at = _now()
        if not self._lasts(TRUSTED_SECONDS):
            raise _lost()

    def verify(self) -> None:
        """Raise unless it is held, and the server still has the file."""
        self._require_held()
        if self._recorded and not self._files.exists(self._name):
            self._ended.set()
        self._require_held()

    def release(self) -> None:
        """Waits only briefly: a file that is left behind expires."""
        self._ended.set()
        _held.discard(self._name)
        if self._renewer.is_alive():
            self._renewer.join(_RELEASE_SECONDS)

    def _is_older(self, seconds: float) -> bool:
        return _now() >= self._renewed_at + seconds

    def _lasts(self, seconds: float) -> bool:
        if self._is_older(seconds):
            self._ended.set()
        return not (self._recorded and self._ended.is_set())

    def _require_held(self) -> None:
        if not self.is_held:
            raise _lost()

    def _record(self) -> None:
        try:
            self._files.touch(self._name)
        except OSError as error:
            if self.exclusive or error.errno not in _UNWRITABLE:
                raise
            self._recorded = False  # A disk that cannot be written must still be readable.

    def _has_rival(self) -> bool:
        times = self._files.times()
        own = times.pop(self._name, None)
        if self._recorded and own is None:
            raise os_error(errno.ENOLCK, "the server does not list a file that was just written")
        now = time.time() if own is None else own
        dead = {name for name in times if _has_no_process(name)}
        rivals = {name for name in times.keys() - dead if self.exclusive or "exclusive" in name}
        if any(abs(now - times[name]) <= TERM_SECONDS for name in rivals):
            return True
        if rivals:  # They look expired, but so would a live one if the server's clock has jumped.
            time.sleep(min((self._pace.idle + 0.5) * RENEWAL_SECONDS, TERM_SECONDS))
            later = self._files.times()
            if any(later.get(name, times[name]) != times[name] for name in rivals):
                return True
        for name in dead | rivals if self._recorded else ():
            self._files.remove(name)
        return False

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEWAL_SECONDS):
            turns = self._pace.idle if self._needed_at < self._renewed_at else self._pace.writing
            self._renew_if_older((turns - 0.1) * RENEWAL_SECONDS)
        with self._renewing:
            self._withdraw()

    def _renew_if_older(self, seconds: float) -> None:
        with self._renewing:
            if self._ended.is_set() or not self._is_older(seconds):
                return
            try:
                started = _now()
                self.verify()
                self._files.touch(self._name, self._require_held)
                self._require_held()  # A renewal that came late may have come after a new owner.
                self._renewed_at = started
            except OSError as error:
                log.warning("cannot renew the lease on %s: %s", self._location, cause(error))

    def _withdraw(self) -> None:
        _held.discard(self._name)
        with contextlib.suppress(OSError):
            self._files.remove(self._name)


def _lost() -> OSError:
    return os_error(errno.ENOLCK, "its lease was lost, or could not be renewed")


def _has_no_process(name: str) -> bool:
    _, _, host, process, _ = name.split("-")
    if host != machine():
        return False
    return name not in _held if int(process) == os.getpid() else is_gone(int(process))


def _now() -> float:
    """Unlike `time.monotonic`, this goes on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
