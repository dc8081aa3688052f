"""No exception, signal or other writer makes a commit hold half a change."""

import random
import subprocess
import sys
from itertools import cycle

import pytest

import ldpcfs
from harness import interrupting
from harness.interrupting import CODE, FAULTS, STRIPE, Interruptions
from harness.pools import contents, new_pool, reopen, write
from harness.sampling import stride
from ldpcfs.database.database import Database
from ldpcfs.support.errors import PoolError


@pytest.mark.parametrize("workload", ["overwrite", "reshuffle", "compact"])
def test_an_exception_at_every_line_of_a_change_and_its_commit(workload):
    test = Interruptions(getattr(interrupting, workload))
    lines = test.lines()
    assert len(lines) > 200
    for line, fault in zip(lines[:: stride(7)], cycle(FAULTS)):
        test.raise_at(line, fault)


def test_committing_after_such_an_exception_is_caught(monkeypatch):
    monkeypatch.setattr(Database, "distrust", lambda self, error: None)
    test = Interruptions(interrupting.overwrite)
    with pytest.raises((AssertionError, OSError)):
        for line in test.lines():
            test.raise_at(line, MemoryError)


def steps_of_commit(test):
    return [line for line in test.lines() if line[0].co_name in COMMITTING]


COMMITTING = {"commit", "wait_for", "_seal", "append", "flush", "checkpoint", "_parts"}
COMMITTING |= {"_seal_some", "_write", "_delete_segments", "_punch_stripes"}


@pytest.mark.parametrize("workload", ["overwrite", "compact"])
def test_a_writer_between_any_two_steps_of_a_commit(workload):
    test = Interruptions(getattr(interrupting, workload))
    assert sum(map(test.write_at, steps_of_commit(test)[:: stride(2)])) > 15 // stride(2)


def test_a_writer_that_extends_the_segment_between_any_two_steps_of_a_commit():
    test = Interruptions(interrupting.overwrite)
    assert sum(test.write_at(step, same_segment=True) for step in steps_of_commit(test)) > 15


def test_taking_the_rows_of_later_stripes_is_caught(monkeypatch):
    take = Database.take_changes_to
    monkeypatch.setattr(
        Database, "take_changes_to", lambda self, tables, _: take(self, tables, range(1 << 62))
    )
    test = Interruptions(interrupting.overwrite)
    with pytest.raises((AssertionError, PoolError)):
        for step in steps_of_commit(test):
            test.write_at(step)


def test_a_pool_that_was_stopped_says_so_and_answers_nothing(machine):
    pool = new_pool(machine, CODE)
    write(pool, b"/kept", bytes(STRIPE))
    pool.store.sync()
    with pytest.raises(ZeroDivisionError), pool:
        write(pool, b"/unsynced", b"data")
        raise ZeroDivisionError
    with pytest.raises(OSError, match="has stopped the pool"):
        contents(pool)
    with reopen(machine) as pool:
        assert list(contents(pool)) == [b"/kept"]


_PROGRAM = """
import random, signal, sys, ldpcfs
rng, hits, armed = random.Random(0), 0, False
def ring(*_):
    global armed
    if armed:
        armed = False
        raise KeyboardInterrupt
signal.signal(signal.SIGALRM, ring)
def persist(action):
    global hits, armed
    for attempt in range(1000):
        try:
            armed = attempt < 3
            signal.setitimer(signal.ITIMER_REAL, 1e-6 + rng.random() * rng.choice([1e-4, 3e-3]))
            action()
            armed = False
            return
        except KeyboardInterrupt:
            hits += 1
with ldpcfs.open_pool(sys.argv[1], write=True) as volume:
    with volume.open("log", "ab") as log, volume.open("file", "r+b") as file:
        for number in range(300):
            log.write(b"%d\\n" % number * 5000)
            persist(log.flush)
            file.write(bytes([number % 251]) * 50_000)
            persist(file.flush)
            persist(volume.sync)
print(hits)
"""


def test_a_program_that_is_interrupted_and_carries_on_loses_and_repeats_nothing(site):
    site.create("raid6", 4)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("file", "wb") as file:
        file.write(random.Random(0).randbytes(1 << 20))
    command = [sys.executable, "-c", _PROGRAM, site.pool]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 20
    with ldpcfs.open_pool(site.pool) as volume, volume.open("log") as log:
        assert log.read() == b"".join(b"%d\n" % number * 5000 for number in range(300))
        with volume.open("file") as file:
            assert file.read() == b"".join(bytes([n % 251]) * 50_000 for n in range(300))
    site.run("scrub", site.pool)


def test_a_callers_own_mistakes_do_not_stop_the_pool(site):
    site.create("raid6", 4)
    with pytest.raises(ZeroDivisionError), ldpcfs.open_pool(site.pool, write=True) as volume:
        with volume.open("kept", "wb") as file:
            file.write(b"data")
            for mistake in (lambda: file.truncate("1")), (lambda: volume.rename("kept", 3)):
                with pytest.raises(TypeError):
                    mistake()
        raise ZeroDivisionError
    with ldpcfs.open_pool(site.pool) as volume, volume.open("kept") as file:
        assert file.read() == b"data"
