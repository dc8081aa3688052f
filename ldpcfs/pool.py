"""An open pool: its members, its store and the filesystem on it."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from types import TracebackType

from .disks.base import Disk
from .disks.drive import DEADLINE_SECONDS, Drive
from .disks.locations import disk_at
from .errors import PoolError, cause, is_deliberate
from .format import names
from .format.labels import Owner
from .format.records import BLOCK_BYTES, count_blocks
from .fs.attributes import Attributes
from .fs.files import Files
from .fs.inodes import Inodes
from .fs.nodes import Nodes
from .fs.tree import Tree
from .members.locking import announce, take
from .members.member import Member, Members, ask
from .members.states import Event
from .meta.database import Database
from .meta.findings import load_findings
from .meta.history import chain_to
from .meta.journal import Journal
from .meta.recovery import recover
from .meta.replicas import is_level
from .meta.survey import Survey
from .store import roster
from .store.reclaim import RELAXED, Reclaimer
from .store.store import Store
from .turns import Turns

log = logging.getLogger(__name__)
ROLLED_BACK = "the newest metadata cannot be read, so this is an earlier state of the pool"
_CLOSING_COMPACTION_SECONDS = 20
_SHORT_JOURNAL_BYTES = 256 << 10


@dataclass(frozen=True)
class Environment:
    """What a pool runs on. Without `threaded`, stripes are sealed only when they are waited for."""

    disk_at: Callable[[str], Disk] = disk_at
    deadline: float = DEADLINE_SECONDS
    threaded: bool = True

    def drive(self, location: str) -> Drive:
        return Drive(self.disk_at(location), self.deadline)


class Pool:
    def __init__(
        self,
        members: Members,
        database: Database,
        journal: Journal,
        checkpoint_bytes: int,
        environment: Environment,
    ) -> None:
        self.members, self.environment = members, environment
        self.store = store = Store(
            members, database, journal, checkpoint_bytes, environment.threaded
        )
        self.reclaimer = Reclaimer(store)
        self.inodes = Inodes(store)
        self.tree = Tree(store, self.inodes)
        self.files = Files(store, self.inodes, self.reclaimer)
        self.attributes = Attributes(store, self.inodes)
        self.nodes = Nodes(store, self.inodes, self.tree, self.files, self.attributes)
        self.may_write = False
        """Whether it is meant to be written, which `store.read_only` may still prevent."""
        self.rolled_back = False
        self.turns = Turns(database.distrust)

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
        return cls.load(take(paths, environment.drive, write, owner), write, environment)

    @classmethod
    def load(cls, members: Members, write: bool, environment: Environment) -> "Pool":
        """On disks that have been taken. If it fails, they are let go."""
        with contextlib.ExitStack() as undo:
            undo.callback(members.close)
            found = recover(members)
            undo.callback(found.database.close)
            roster.enrol(members, found.database, environment.drive)
            load_findings(members, found.survey, found.head, found.database)
            journal = Journal(members, found.head)
            chain = chain_to(found.head, found.survey.frames) or []
            journal.bytes = BLOCK_BYTES * sum(count_blocks(it.identity.length) for it in chain)
            pool = cls(members, found.database, journal, found.checkpoint_bytes, environment)
            pool.rolled_back = found.rolled_back
            pool.may_write = write and not found.rolled_back
            if found.rolled_back:
                pool.store.read_only = ROLLED_BACK
            # A reader is soon gone, and may find a use for a disk that the others could do without.
            if members.exclusive and not roster.needs_offline_disks(pool.store):
                for member in members:
                    if member.offline:
                        member.detach("")
            if pool.may_write:
                pool.admit(members, found.survey)
            if found.rolled_back:
                for member, holding in found.survey.holdings.items():
                    if is_level(holding, found.head):
                        member.note(Event.FOUND_LEVEL)
            elif not journal.epoch:
                roster.appraise(pool.store, members, found.survey)
            if members.owner.socket and not journal.epoch:
                ask(members.voters(), partial(announce, members))
            pool.store.update_space()
            undo.pop_all()
        return pool

    def admit(
        self, candidates: Iterable[Member], survey: Survey | None = None, verify: bool = False
    ) -> None:
        """Bring disks into use. If that makes the pool writable, finish what a crash cut short."""
        store = self.store
        was_read_only = store.read_only
        try:
            roster.admit(store, candidates, survey, verify)
        except OSError as error:
            store.read_only = f"the disks cannot be written: {cause(error)}"
        self.reclaimer.unmovable.clear()
        if was_read_only and not store.read_only:
            with store.lock:
                self.inodes.free_orphans()

    def require_writable(self) -> None:
        if self.store.read_only:
            problems = [f"; {it.location}: {it.problem}" for it in self.members if it.problem]
            raise PoolError(
                f"the pool cannot be changed: {self.store.read_only}{''.join(problems[:1])}"
            )

    def enable_feature(self, feature: str) -> None:
        """From now on, a release that lacks the feature refuses the pool."""
        members = self.members
        if feature not in members.features:
            self.require_writable()
            with self.turns.roster_lock, self.store.commit_lock:
                members.features |= {feature}
                members.label(members.writable(), self.store.journal.floor)

    def sync(self) -> None:
        """What `fsync` does. It covers every file."""
        store = self.store
        if store.journal.epoch:
            store.commit()
            if store.journal.bytes > store.journal_ceiling:
                self.checkpoint_if_due()

    def checkpoint_if_due(self) -> None:
        store = self.store
        with store.checkpoint_lock:
            is_due = store.journal.bytes > store.space.journal_limit and not store.read_only
            if is_due and store.space.checkpoint_fits():
                try:
                    store.checkpoint()
                except OSError as error:
                    log.warning("cannot write a checkpoint: %s", cause(error))
                store.update_space()

    def usage(self) -> tuple[int, int]:
        """The bytes of file data held, and how many more fit once waste is compacted away."""
        store, catalog = self.store, self.store.catalog
        self.reclaimer.count_usage()
        with store.lock:
            buffered = store.log.buffered.values()
            used = catalog.live + sum(catalog.live_in(stripe.number) for stripe in buffered)
            taken = catalog.footprint + sum(stripe.layout.capacity for stripe in buffered)
            return used, max(taken - used + store.log.budget * catalog.current.capacity, 0)

    def close(self) -> None:
        """Seal and commit everything, and unlock. Raises OSError if something is not durable."""
        if self.turns.closing.is_set():
            return
        try:
            self.turns.close()
            if self.store.journal.epoch:
                self._finish()
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Let go without writing, as a process that is killed does."""
        self.turns.closing.set()
        with self.store.lock:
            self.store.read_only = "the pool is closed"
            self.store.database.close()
        self.store.reader.clear()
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
            self.store.database.distrust(error)
            self.abandon()

    def _finish(self) -> None:
        store, members, journal = self.store, self.members, self.store.journal
        if not store.read_only:
            with store.lock:
                self.inodes.open_counts.clear()
                self.inodes.free_orphans()
            give_up = time.monotonic() + _CLOSING_COMPACTION_SECONDS
            with contextlib.suppress(OSError):
                self.reclaimer.compact(RELAXED, stop=lambda: time.monotonic() > give_up)
            roster.record_errors(store)
        with store.lock:
            store.log.close_stripe()
        store.commit()
        try:  # The rest is tidiness; all data is durable by now.
            self.reclaimer.reap()
            if store.checkpoint_frees(max(_SHORT_JOURNAL_BYTES, store.space.checkpoint_bytes // 2)):
                store.checkpoint()
        except OSError as error:
            log.warning("cannot tidy up: %s", cause(error))
        members.label(members.writable(), journal.floor)
        ask(members.writable(), lambda it: it.drive.delete([names.OWNER, names.FINDINGS]))
        roster.keep_reserve(store, members.writable())
