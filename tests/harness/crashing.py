"""Cutting the power before every write, sync and delete of a workload."""

import errno
import random
from unittest import mock

from harness.history import History, sizes
from harness.pools import contents, job, new_pool, places, reopen, size, tiny_code
from harness.simulated import Machine
from ldpcfs.journal.writer import Journal
from ldpcfs.support.progress import quietly
from ldpcfs.upkeep import reshape


class NotSurvived(BaseException):
    """Not an Exception, so that the code in whose disk call it is raised cannot swallow it."""


def _check_one_disk_lists_all(machine, location, history):
    machine = machine.after_power_cut()
    machine.devices = {location: machine.devices[location]}
    with reopen(machine, write=False) as pool:
        assert not pool.store.rolled_back
        found = contents(pool, of_file=size)
    assert found in map(sizes, history.legal)


class CrashTest:
    """At each point the disks are copied as a power cut might leave them, some are taken away, and
    the rest must hold a legal state. The workload itself goes on undisturbed.
    """

    def __init__(self, codec, seed=0, forgets_sync=None, every=1):
        """With `every`, only one point in so many is tried."""
        self.code, self.rng = tiny_code(codec), random.Random(seed)
        self.machine = Machine(seed)
        self.every, self.tries = every, 0
        self.is_armed = not forgets_sync
        """Until a sync has been left out, there is nothing to catch."""
        if forgets_sync:
            self.machine.forgets_sync = lambda kind: forgets_sync(kind) and self._arm()
        self.size = self.code.data_cells * 4096
        self.history = History(self.rng, self.size)
        self.history.pool = new_pool(self.machine, self.code)
        self.tolerates = self.code.tolerates
        self.harmed = set()
        """Disks that have failed, or that hold nothing yet, and so count against the guarantee."""
        self.outsiders = set()
        """Disks that are joining or leaving, and so need not hold the metadata."""
        self.points = 0
        self.machine.before_change = self._pass_point

    @property
    def pool(self):
        return self.history.pool

    def _arm(self):
        self.is_armed = True
        return True

    def _pass_point(self):
        if self.is_armed and self.points % self.every == 0:
            self.crash_here()
        else:
            self.points += 1

    def crash_here(self):
        self.points += 1
        self.tries += 1
        try:
            self._crash_and_reopen()
        except Exception as error:
            raise NotSurvived(f"at crash point {self.points}: {error}") from error

    def _crash_and_reopen(self):
        machine = self.machine.after_power_cut()
        others = sorted(set(machine.devices) - self.harmed)
        if self.tries % 4 == 1:
            location = self.rng.choice(sorted(set(others) - self.outsiders))
            _check_one_disk_lists_all(self.machine, location, self.history)
        count = max(self.tolerates - len(self.harmed), 0) if self.rng.random() < 0.8 else 0
        for location in self.rng.sample(others, count):
            del machine.devices[location]
        thorough = self.tries % 16 == 0
        pool = reopen(machine, write=thorough)
        try:
            assert not pool.store.rolled_back
            found = self.history.check(pool)
            if thorough:
                assert job(pool, "repair")["state"] == job(pool, "scrub")["state"] == "healthy"
                self._check_stays(machine, pool, found, self.size + 1)
        finally:
            pool.abandon()

    def _check_stays(self, machine, pool, found, length):
        after = History(random.Random(self.points), self.size)
        after.pool, after.legal = pool, [found]
        after.write(b"/after", length)
        after.sync()
        machine = machine.after_power_cut()
        for location in after.rng.sample(sorted(machine.devices), self.tolerates):
            del machine.devices[location]
        with reopen(machine, write=False) as reopened:
            after.check(reopened)
        return after

    def everyday_life(self):
        """Tails, sealing, checkpoints, compaction, repair, and a second session."""
        history = self.history
        history.mkdir(b"/d")
        history.write(b"/d/a", 5000)
        history.sync()
        history.write(b"/b", self.size)
        history.write(b"/c", self.size + 100)
        history.rename(b"/c", b"/d/c")
        history.sync()
        self.pool.store._core.checkpoint()
        history.write(b"/b", self.size - 9000, start=4000)
        history.truncate(b"/d/c", self.size // 3)
        history.sync()
        self.pool.store._reclaimer.count_usage()
        before = self.pool.store._core.database.usage.emptiest(9, below=0.9)
        assert before and all(self.pool.store._reclaimer.relocate(number) for number, *_ in before)
        assert self.pool.store._reclaimer.reap() >= len(before)
        history.settled()

        victim = places(2)[1]
        self.harmed.add(victim)
        del self.machine.devices[victim]
        history.write(b"/e", self.size)
        history.sync()
        assert job(self.pool, "repair")["state"] == "healthy"
        self.harmed.clear()
        self.next_session()

    def segments(self):
        """Appending to files, a disk that fails midway, and dead stripes that are punched out."""
        history, store, victim = self.history, self.pool.store, places(2)[1]
        history.write(b"/a", 2 * self.size + 100)
        history.sync()
        history.write(b"/b", 2 * self.size)
        history.write(b"/a", self.size, start=self.size)
        history.sync()
        assert store.stripes.reap() == 1 < store.stripes.count_segments()
        self.harmed.add(victim)
        self.machine.devices[victim].write_error = errno.EIO
        history.write(b"/c", 2 * self.size)
        history.sync()
        self.machine.devices[victim].write_error = 0
        assert job(self.pool, "repair")["state"] == "healthy"
        self.harmed.clear()
        self.next_session()

    def upgrading(self):
        """On a pool of format 1."""
        history = self.history
        history.write(b"/a", 2 * self.size + 100)
        history.sync()
        history.write(b"/b", 5000)
        assert job(self.pool, "upgrade")["stripes_to_convert"] == 3
        history.write(b"/a", self.size + 9000, start=4000)
        history.sync()
        reshape.convert(self.pool, self.code, quietly)
        self.next_session()
        assert job(self.pool, "status")["stripes_to_convert"] == 0

    def rot_and_repair(self):
        victim = places(3)[2]
        self.history.write(b"/f", 2 * self.size)
        self.history.sync()
        self.pool.store._core.checkpoint()
        self.harmed.add(victim)
        self.machine.rot(victim, 0.5)
        assert job(self.pool, "repair")["state"] == "healthy"
        self.harmed.clear()
        self.next_session()

    def next_session(self):
        self.history.write(b"/last", 300)
        self.pool.close()
        self.history.settled()
        self.history.pool = reopen(self.machine)
        self.history.remove(b"/last")
        self.history.sync()
        self.crash_here()

    def reshaping(self, codec):
        history, (*_, leaving, new) = self.history, places(self.code.width + 1)
        history.write(b"/a", 2 * self.size + 100)
        history.sync()
        self.outsiders = {new}
        job(self.pool, "disk add", disk=new)
        self.outsiders = {leaving}
        job(self.pool, "disk remove", disk=leaving)
        del self.machine.devices[leaving]
        history.write(b"/b", 700)
        reshape.convert(self.pool, tiny_code(codec), quietly)
        self.next_session()
        assert job(self.pool, "status")["codec"] == codec

    def finish(self):
        self.pool.abandon()
        return self.points


class KillTest(CrashTest):
    """At each point only the process dies. The next one builds on what it finds in the page cache,
    and then the power is cut.
    """

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.is_armed = True  # The sync that is left out may be the next process's.

    def _crash_and_reopen(self):
        machine = self.machine.after_kill()
        append = Journal.append

        def cut_power_first(journal, changes):
            """The new labels vouch for what the killed process wrote, before we add to it."""
            for location in machine.devices:
                _check_one_disk_lists_all(machine, location, self.history)
            append(journal, changes)

        with mock.patch.object(Journal, "append", cut_power_first):
            pool = reopen(machine)
        try:
            after = self._check_stays(machine, pool, self.history.check(pool), 100)
            for location in machine.devices:
                _check_one_disk_lists_all(machine, location, after)
        finally:
            pool.abandon()

    def commits(self):
        self.history.write(b"/a", 5000)
        self.history.sync()
        self.pool.store._core.checkpoint()
