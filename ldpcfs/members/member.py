"""The members of an open pool."""

import errno
import logging
import os
import socket
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from ..disks.calls import Calls
from ..disks.drive import Drive
from ..disks.relay import Starter
from ..errors import cause
from ..format import names
from ..format.labels import MAX_FILE_BYTES, Label, Owner, Whereabouts, pool_seed, read_label

Result = TypeVar("Result")

log = logging.getLogger(__name__)
OFFLINE, LEAVING = 1, 2


@dataclass(eq=False)
class Member:
    """A `present` disk is open, locked and may be read. A `current` one has the whole journal and
    takes writes. Stripes name members by `slot`.
    """

    id: str
    drive: Drive
    mount_point: str = ""
    slot: int = -1
    flags: int = 0
    present: bool = False
    current: bool = False
    level: bool = False
    """In a pool that is not being written: it had the newest frame when the pool was opened."""
    floor: tuple[int, int] = (0, 0)
    problem: str = ""
    full: bool = False
    refused: bool = False
    """Its history is not ours, so it is left alone."""

    @property
    def location(self) -> str:
        return self.drive.location

    @property
    def readable(self) -> bool:
        return self.present and not self.drive.stalled

    @property
    def writable(self) -> bool:
        return self.current and not self.drive.stalled

    def fail(self, error: OSError) -> None:
        """Take no more writes until it has been caught up."""
        if self.current:
            log.warning("cannot write to %s: %s", self.location, cause(error))
        self.current = False
        self.problem = cause(error)
        self.full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        self.drive.errors += error.errno != errno.ETIMEDOUT

    def detach(self, problem: str) -> None:
        self.present = self.current = self.level = self.full = False
        self.problem = problem
        if self.drive.disk.remote:
            self.drive.workers.submit(self.drive.close)
        else:
            self.drive.close()


@dataclass(eq=False)
class Members:
    """`all` is replaced, never changed in place, so threads may iterate over it without a lock."""

    pool: str
    all: tuple[Member, ...]
    revision: int = 0
    features: frozenset[str] = frozenset()
    exclusive: bool = True
    strangers: dict[str, str] = field(default_factory=dict)
    """Disks that were found and left alone, each with the reason."""
    owner: Owner = field(default_factory=lambda: Owner(os.getpid(), socket.gethostname(), "", ""))

    def __post_init__(self) -> None:
        self.seed = pool_seed(self.pool)
        self.by_slot: dict[int, Member] = {}

    def __iter__(self) -> Iterator[Member]:
        return iter(self.all)

    def replace(self, members: Iterable[Member]) -> None:
        self.all = tuple(sorted(members, key=lambda member: member.slot))
        self.by_slot = {member.slot: member for member in self.all}

    @property
    def majority(self) -> int:
        return len(self.all) // 2 + 1

    def readable(self) -> list[Member]:
        return [member for member in self.all if member.readable]

    def writable(self) -> list[Member]:
        return [member for member in self.all if member.writable]

    def label(self, members: Iterable[Member], floor: tuple[int, int]) -> list[Member]:
        """Write new labels, one file after the other. Returns the members that took them."""
        self.revision += 1
        places = tuple(Whereabouts(it.id, it.location, it.mount_point) for it in self.all)
        revision = self.revision

        def write(member: Member) -> None:
            content = Label(self.pool, member.id, revision, floor, places, self.features).to_file()
            for name in names.LABELS:
                member.drive.store(name, [content])

        return list(write_to(members, write, self.majority))

    def close(self) -> None:
        calls: Calls[Member, None] = Calls()
        for member in self.all:
            member.present = member.current = False
            calls.start(member, member.drive, member.drive.close)
        calls.wait()


def ask(
    members: Iterable[Member],
    function: Callable[[Member], Result],
    needed: int = 0,
    relay: Starter | None = None,
) -> Calls[Member, Result]:
    """Call `function` for all members at once, and wait."""
    calls: Calls[Member, Result] = Calls(relay)
    for member in members:
        calls.start(member, member.drive, function, member)
    calls.wait(needed)
    return calls


def write_to(
    members: Iterable[Member],
    function: Callable[[Member], Result],
    needed: int = 0,
    relay: Starter | None = None,
) -> dict[Member, Result]:
    """As `ask`; a member that fails has missed a write."""
    calls = ask(members, function, needed, relay)
    for member, error in calls.failures.items():
        member.fail(error)
    return calls.results


def label_on(drive: Drive) -> Label | None:
    return read_label(drive.read_file(name, MAX_FILE_BYTES) for name in names.LABELS)
