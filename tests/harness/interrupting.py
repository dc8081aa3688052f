"""Stopping at each line of a change or a commit: to raise there, or to let another writer in."""

import contextlib
import errno
import random
import sys
from pathlib import Path

import ldpcfs
from harness.history import History
from harness.pools import job, new_pool, reopen, states, tiny_code, write
from harness.simulated import Machine
from ldpcfs.format.names import FIRST_SEGMENT
from ldpcfs.support.errors import PoolError
from ldpcfs.support.progress import quietly
from ldpcfs.upkeep import reshape

_PACKAGE = Path(ldpcfs.__file__).parent
_TRACED = tuple(str(_PACKAGE / name) for name in ("fs", "store", "journal", "database", "pool"))
CODE = tiny_code("ldpc2d")
STRIPE = CODE.data_cells * 4096
FAULTS = KeyboardInterrupt, MemoryError, lambda: OSError(errno.ENOMEM, "a system call failed")


@contextlib.contextmanager
def at_each_line(visit):
    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(_TRACED):
            return None
        if event == "line":
            visit(frame)
        return trace

    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(None)


def overwrite(history):
    history.write(b"/a", STRIPE + 5000, start=3000)
    history.sync()


def reshuffle(history):
    history.truncate(b"/a", 5000)
    history.rename(b"/b", b"/a")
    history.mkdir(b"/d")
    history.sync()


def compact(history):
    assert history.pool.store._reclaimer.relocate(FIRST_SEGMENT)
    history.pool.store._reclaimer.reap()
    history.pool.store._core.checkpoint()


def convert(history):
    reshape.convert(history.pool, tiny_code("raid6"), quietly)


class Interruptions:
    """Each run starts from the same small pool."""

    def __init__(self, workload):
        self._workload, self._base = workload, Machine()
        history = History(random.Random(0), STRIPE)
        with new_pool(self._base, CODE) as history.pool:
            history.write(b"/a", STRIPE + 20_000)
            history.write(b"/b", 9000)
        self._state = history.state

    def lines(self):
        """Each line that the workload runs."""
        _, rehearsal = self._start()
        self._workload(rehearsal)  # What is cached for the whole process now runs no more.
        rehearsal.pool.abandon()
        lines, (_, history) = [], self._start()
        with at_each_line(lambda frame: lines.append((frame.f_code, frame.f_lineno))):
            self._workload(history)
        history.pool.abandon()
        return list(dict.fromkeys(lines))

    def raise_at(self, line, fault):
        """The caller carries on regardless, as a mount or a `with` block would."""
        machine, history = self._start()
        error, tried = fault(), []

        def visit(frame):
            if (frame.f_code, frame.f_lineno) == line:
                tried.append(history.state)
                raise error

        with contextlib.suppress(type(error), OSError), at_each_line(visit):
            self._workload(history)
        for action in history.pool.store.sync, history.pool.close:
            with contextlib.suppress(OSError, PoolError):
                action()
        assert tried, f"the workload did not reach {line}"
        history.legal += tried  # A step that raised may have happened, but only as a whole.
        self._check(machine, history)

    def write_at(self, line, same_segment=False):
        """Another thread writes and seals stripes, wherever the lock lets it. Then a power cut."""
        machine, history = self._start()
        store, ran = history.pool.store, []

        def visit(frame):
            if (
                (frame.f_code, frame.f_lineno) == line
                and not ran
                and not store._core.lock._is_owned()
            ):
                ran.append(line)
                if not same_segment:
                    with store.transaction():
                        store._core.log.close_stripe()
                        store._core.catalog.adopt(tiny_code("mojette"))
                write(history.pool, b"/other", bytes(3 * STRIPE))
                with store.transaction():
                    later = store._core.log.closed()[0 if same_segment else -2 :]
                if not store._core.log._sealer.growing:  # Or they wait for this very thread.
                    store._core.log.wait_for(later)

        with at_each_line(visit):
            self._workload(history)
        history.pool.abandon()
        if ran:
            self._check(machine.after_power_cut(), history, b"/other", not same_segment)
        return bool(ran)

    def _start(self):
        machine, history = self._base.after_kill(), History(random.Random(1), STRIPE)
        history.pool, history.legal = reopen(machine), [self._state]
        return machine, history

    def _check(self, machine, history, besides=None, is_counted=True):
        with reopen(machine) as pool:
            with pool.store.transaction():  # Recovery would mend this, and so hide it.
                assert not is_counted or (
                    pool.store._core.catalog.first_unused
                    == pool.store._core.database.settings.get("next_stripe")
                )
                if besides and pool.tree.find(*pool.tree.split(besides)):
                    pool.tree.remove(*pool.tree.split(besides))
            history.check(pool)
            report = job(pool, "scrub")
            assert (report["lost"], report["notes"]) == ([], [])
            if report["state"] != "healthy":  # The exception was taken for one disk's failure.
                assert states(report).count("ok") == CODE.width - 1
                assert job(pool, "repair")["state"] == "healthy"
