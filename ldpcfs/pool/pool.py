"""An open pool: its members, its store and the filesystem on it."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import TracebackType

from ..disks.base import Disk
from ..disks.locations import disk_at
from ..disks.managed import DEADLINE_SECONDS, ManagedDisk
from ..format.labels import Owner
from ..fs.filesystem import Filesystem
from ..fs.snapshots import Snapshots
from ..members.locking import announce, take
from ..members.member import Member, Members, ask
from ..store.store import Store
from ..support.errors import PoolError, cause, is_deliberate
from ..support.guarded_lock import guard
from .job_lock import JobLock
from .passphrases import unlock

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Environment:
    """What a pool runs on. Without `threaded`, stripes are sealed only when they are waited for."""

    disk_at: Callable[[str], Disk] = disk_at
    deadline: float = DEADLINE_SECONDS
    threaded: bool = True
    passphrase: bytes | None = field(default=None, repr=False)
    """A pool that is created with one is encrypted."""
    may_stay_locked: bool = False
    """An encrypted pool may be opened without its passphrase, for work on its stripes alone."""

    def disk(self, location: str) -> ManagedDisk:
        return ManagedDisk(self.disk_at(location), self.deadline)


class Pool(Filesystem):
    def __init__(self, store: Store, write: bool, environment: Environment) -> None:
        with store.transaction():  # What a crash left in the journal is being sealed by now.
            super().__init__(store)
            self.members, self.environment = store.members, environment
            self.snapshots = Snapshots(self)
        self.may_write = write and not store.rolled_back
        """Whether it is meant to be written, which `store.read_only` may still prevent."""
        self.jobs = JobLock()
        self.membership_lock = guard(store.distrust)
        """Held while disks are attached, replaced or let go, and never inside a transaction."""

    @classmethod
    def open(
        cls,
        paths: Sequence[str],
        write: bool,
        environment: Environment | None = None,
        owner: Owner | None = None,
    ) -> "Pool":
        """Readers share the disks and change nothing on them, unless they come as an `owner`."""
        environment = environment or Environment()
        return cls.load(take(paths, environment.disk, write, owner), write, environment)

    @classmethod
    def load(cls, members: Members, write: bool, environment: Environment) -> "Pool":
        """On disks that have been taken. If it fails, they are let go."""
        with contextlib.ExitStack() as undo:
            undo.callback(members.close)
            key = unlock(members, environment.passphrase, environment.may_stay_locked)
            store = Store.load(members, write, environment.disk, environment.threaded, key)
            undo.callback(store.close)
            pool = cls(store, write, environment)
            pool._recover()
            if members.owner.socket and not store.has_session:
                ask(members.voters(), partial(announce, members))
            undo.pop_all()
        return pool

    def activate(self, candidates: Iterable[Member], verify: bool = False) -> None:
        """Bring disks into use. If that makes the pool writable, finish what a crash cut short."""
        was_read_only = self.store.read_only
        self.store.membership.activate(candidates, verify)
        if was_read_only:
            self._recover()

    def require_writable(self) -> None:
        if self.store.read_only:
            problems = [f"; {it.location}: {it.problem}" for it in self.members if it.problem]
            raise PoolError(
                f"the pool cannot be changed: {self.store.read_only}{''.join(problems[:1])}"
            )

    def enable_feature(self, feature: str) -> None:
        """From now on, a release that lacks the feature refuses the pool."""
        if feature not in self.members.features:
            self.require_writable()
            with self.membership_lock:
                self.store.membership.enable_feature(feature)

    def close(self) -> None:
        """Seal and commit everything, and unlock. Raises OSError if something is not durable."""
        if self.jobs.closing.is_set():
            return
        try:
            self.jobs.close()
            if self.store.has_session:
                with self.store.transaction():
                    self.inodes.open_counts.clear()
                self._free_orphans()
                self.store.finish()
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Let go without writing, as a process that is killed does."""
        self.jobs.closing.set()
        self.store.close()
        self.members.close()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        """Nothing is committed after an unexpected exception: it may have cut a change short."""
        if error is None or is_deliberate(error):
            self.close()
        else:
            self.store.distrust(error)
            self.abandon()

    def _recover(self) -> None:
        self._free_orphans()
        try:
            self.snapshots.finish_rollback()
        except (OSError, PoolError) as error:  # The pool must open, so that it can be repaired.
            log.warning("cannot finish the rollback: %s", cause(error))

    def _free_orphans(self) -> None:
        if not self.store.read_only:
            with self.store.transaction():
                self.inodes.free_orphans()
