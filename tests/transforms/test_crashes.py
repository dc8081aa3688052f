"""The crash test and the fault runs, on pools that compress and encrypt."""

import pytest

from harness.crashing import CrashTest, NotSurvived
from harness.faulting import FaultRun
from harness.pools import job, reopen
from harness.sampling import stride
from harness.transforms import LOCKED, Mixed, transformed
from ldpcfs.store.packs import Packs


def crash_test(every=1):
    test = CrashTest("ldpc2d", every=every)
    test.history.rng = Mixed(1)
    return test


def rewriting(test):
    """Blocks that are partly dead, and a change of compression each way."""
    history, store = test.history, test.pool.store
    history.write(b"/a", test.size)
    history.write(b"/b", 3000)
    history.sync()
    for start in range(0, test.size // 2, 3000):
        history.write(b"/a", 1500, start)
    history.sync()
    store._reclaimer.count_usage()
    assert store.repacker.rewrite_wasteful(test.size)
    store._core.checkpoint()
    history.settled()
    for compression in "none", "zstd":
        job(test.pool, "conversion", compression=compression)
    test.next_session()


def test_every_crash_point_of_everyday_life():
    with transformed("compressed and encrypted"):
        test = crash_test(stride(5))
        test.everyday_life()
    assert test.finish() > 300


@pytest.mark.parametrize("kind", ["compressed", "encrypted"], indirect=True)
def test_every_crash_point_of_rewriting_packs(kind):
    test = crash_test(stride(5))
    rewriting(test)
    assert test.finish() > 150


def test_every_crash_point_of_a_checkpoint_without_the_key(encrypted):
    test = crash_test()
    test.history.write(b"/a", 5000)
    test.pool.store._core.checkpoint()
    test.history.write(b"/b", 5000)
    test.history.sync()
    test.pool.abandon()
    before = test.points
    with reopen(test.machine, **LOCKED) as pool:
        pool.store._core.checkpoint()
    assert test.finish() > before + 40


def test_not_flushing_the_open_pack_is_caught(kind, monkeypatch):
    monkeypatch.setattr(Packs, "flush", lambda self: None)
    test = crash_test()
    with pytest.raises(NotSurvived):
        rewriting(test)
    test.finish()


def test_seeded_fault_runs(kind):
    for seed in range(5):
        run = FaultRun(seed + len(kind))
        run.history.rng = Mixed(seed)
        run.run()
