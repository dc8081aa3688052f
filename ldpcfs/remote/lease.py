"""One writer, or any number of readers, on a server that has no locks.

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

from ..errors import cause, os_error
from .processes import is_gone, machine
from .service import Entry, Service

log = logging.getLogger(__name__)
RENEWAL_SECONDS = 5.0
TRUSTED_SECONDS = 30.0
"""A holder stops this long after it sent the last renewal that succeeded."""
TERM_SECONDS = 60.0
"""Others wait this long, which leaves time for the holder's last request to end."""

_RELEASE_SECONDS = 3
_NAME = re.compile(r"lease-(exclusive|shared)-([0-9a-f]{16})-([1-9][0-9]{0,8})-[0-9a-f]{16}")
_held: set[str] = set()


def is_lease(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


class Lease:
    """Used once: one that has been lost never becomes good again."""

    def __init__(self, service: Service, location: str, exclusive: bool) -> None:
        self._service, self._location, self.exclusive = service, location, exclusive
        kind = "exclusive" if exclusive else "shared"
        self._name = f"lease-{kind}-{machine()}-{os.getpid()}-{secrets.token_hex(8)}"
        self._trusted_until = 0.0
        self._recorded = True
        self._ended = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="lease", daemon=True)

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
            self._keeper.start()
        return True

    def require(self) -> None:
        """Raise unless it is safe to act as the holder. Makes no request."""
        if self._recorded and (self._ended.is_set() or _now() >= self._trusted_until):
            self._ended.set()
            raise os_error(errno.ENOLCK, "its lease was lost, or could not be renewed")

    def verify(self) -> None:
        """As `require`, and the server must still have the file."""
        self.require()
        if self._recorded and not self._service.ask(self._service.exists, self._name):
            self._ended.set()
        self.require()

    def release(self) -> None:
        """Waits only briefly: a file that is left behind expires."""
        self._ended.set()
        _held.discard(self._name)
        if self._keeper.is_alive():
            self._keeper.join(_RELEASE_SECONDS)

    def _record(self) -> None:
        try:
            self._service.ask(self._service.put, self._name, b"")
        except OSError as error:
            if self.exclusive or error.errno not in (errno.EACCES, errno.ENOSPC, errno.EREMOTEIO):
                raise
            self._recorded = False  # A disk that cannot be written must still be readable.

    def _has_rival(self) -> bool:
        service = self._service
        entries = {it.name: it for it in service.ask(service.listing, "") if is_lease(it.name)}
        own = entries.pop(self._name, None)
        if self._recorded and not own:
            raise os_error(errno.ENOLCK, "the server does not list a file that was just written")
        rival = False
        for entry in entries.values():
            if not _is_dead(entry, own.modified if own else time.time()):
                rival |= self.exclusive or entry.name.startswith("lease-exclusive")
            elif own:
                service.ask(service.delete, entry.name)
        return rival

    def _keep(self) -> None:
        service = self._service
        while not self._ended.wait(RENEWAL_SECONDS):
            try:
                started = _now()
                self.verify()
                service.ask(service.put, self._name, b"", guard=self.require)
                self.require()  # A renewal that came late may have come after a new owner.
                self._trusted_until = started + TRUSTED_SECONDS
            except OSError as error:
                log.warning("cannot renew the lease on %s: %s", self._location, cause(error))
        self._withdraw()

    def _withdraw(self) -> None:
        _held.discard(self._name)
        with contextlib.suppress(OSError):
            self._service.ask(self._service.delete, self._name, repeat=False)


def _is_dead(lease: Entry, server_time: float) -> bool:
    _, _, host, process, _ = lease.name.split("-")
    if server_time - lease.modified > TERM_SECONDS:
        return True
    if host != machine():
        return False
    return lease.name not in _held if int(process) == os.getpid() else is_gone(int(process))


def _now() -> float:
    """Unlike `time.monotonic`, this goes on while the machine is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
