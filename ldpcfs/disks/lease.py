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
from typing import Protocol

from ..support.errors import cause, os_error
from ..support.processes import is_gone, machine

log = logging.getLogger(__name__)
RENEWAL_SECONDS = 5.0
TRUSTED_SECONDS = 30.0
"""A holder stops this long after it sent the last renewal that succeeded."""
TERM_SECONDS = 60.0
"""Others wait this long, which leaves time for the holder's last request to end."""

_RELEASE_SECONDS = 3
_NAME = re.compile(r"lease-(exclusive|shared)-([0-9a-f]{16})-([1-9][0-9]{0,8})-[0-9a-f]{16}")
_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EREMOTEIO)
_held: set[str] = set()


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


class Lease:
    """Used once: one that has been lost never becomes good again."""

    def __init__(self, files: LeaseFiles, location: str, exclusive: bool) -> None:
        self._files, self._location, self.exclusive = files, location, exclusive
        kind = "exclusive" if exclusive else "shared"
        self._name = f"lease-{kind}-{machine()}-{os.getpid()}-{secrets.token_hex(8)}"
        self._trusted_until = 0.0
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
        self._trusted_until = started + TRUSTED_SECONDS
        if self._recorded:
            self._renewer.start()
        return True

    def require(self) -> None:
        """Raise unless it is safe to act as the holder. Makes no request."""
        if self._recorded and (self._ended.is_set() or _now() >= self._trusted_until):
            self._ended.set()
            raise os_error(errno.ENOLCK, "its lease was lost, or could not be renewed")

    def verify(self) -> None:
        """As `require`, and the server must still have the file."""
        self.require()
        if self._recorded and not self._files.exists(self._name):
            self._ended.set()
        self.require()

    def release(self) -> None:
        """Waits only briefly: a file that is left behind expires."""
        self._ended.set()
        _held.discard(self._name)
        if self._renewer.is_alive():
            self._renewer.join(_RELEASE_SECONDS)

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
            time.sleep(min(1.5 * RENEWAL_SECONDS, TERM_SECONDS))
            later = self._files.times()
            if any(later.get(name, times[name]) != times[name] for name in rivals):
                return True
        for name in dead | rivals if self._recorded else ():
            self._files.remove(name)
        return False

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEWAL_SECONDS):
            try:
                started = _now()
                self.verify()
                self._files.touch(self._name, self.require)
                self.require()  # A renewal that came late may have come after a new owner.
                self._trusted_until = started + TRUSTED_SECONDS
            except OSError as error:
                log.warning("cannot renew the lease on %s: %s", self._location, cause(error))
        self._withdraw()

    def _withdraw(self) -> None:
        _held.discard(self._name)
        with contextlib.suppress(OSError):
            self._files.remove(self._name)


def _has_no_process(name: str) -> bool:
    _, _, host, process, _ = name.split("-")
    if host != machine():
        return False
    return name not in _held if int(process) == os.getpid() else is_gone(int(process))


def _now() -> float:
    """Unlike `time.monotonic`, this goes on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
