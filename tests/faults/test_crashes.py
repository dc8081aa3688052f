"""Power cuts at every write and sync, and proof that this test can fail."""

from unittest import mock

import pytest

from harness.crashing import CrashTest, KillTest, NotSurvived
from harness.faulting import FaultRun
from harness.pools import CODECS, format_1, short_segments
from harness.sampling import either, stride
from ldpcfs.store.log import Log
from ldpcfs.store.reclaim import Reclaimer


@pytest.mark.parametrize("codec", CODECS)
def test_every_crash_point_of_everyday_life(codec):
    test = CrashTest(codec, every=1 if codec == "ldpc2d" else stride(7))
    test.everyday_life()
    assert test.finish() > 300


@pytest.mark.parametrize("codec", CODECS)
def test_every_crash_point_of_growing_and_punching_segments(codec):
    test = CrashTest(codec, every=stride(3 if codec == "raid6" else 11))
    with short_segments(3):
        test.segments()
    assert test.finish() > 200


def test_every_crash_point_of_format_1():
    with format_1():
        test = CrashTest("raid6", every=stride(7))
    test.everyday_life()
    assert test.pool.members.version == 1 and test.finish() > 300


def test_every_crash_point_of_an_upgrade():
    with format_1():
        test = CrashTest("raid6", every=stride(3))
    test.upgrading()
    assert test.finish() > 200


def test_every_crash_point_of_mending_bad_sectors():
    test = CrashTest("ldpc2d")
    test.rot_and_repair()
    assert test.finish() > 200


def test_every_crash_point_of_add_remove_and_convert():
    test = CrashTest("raid6", every=stride(3))
    test.reshaping("ldpc2d")
    assert test.finish() > 300


def test_a_power_cut_soon_after_a_kill_at_every_point():
    test = KillTest("ldpc2d")
    test.commits()
    assert test.finish() > 40


def assert_is_caught(kind=CrashTest, workload=CrashTest.everyday_life, **arguments):
    with pytest.raises(NotSurvived):
        for seed in range(20):
            test = kind("ldpc2d", seed, **arguments)
            try:
                workload(test)
            finally:
                test.finish()


@pytest.mark.parametrize(
    "sync",
    [
        "append content chunks",
        "append entry fan",
        "append entry chunks",
        "store content journal",
        "extend content journal",
        "store entry meta",
        "store content checkpoint",
        "store content label",
        "store entry top",
        "rebuild content chunks",
        "rebuild entry fan",
        "rebuild entry chunks",
        "patch content checkpoint",
    ],
)
def test_taking_out_a_sync_is_caught(sync):
    assert_is_caught(forgets_sync=lambda kind: kind == sync)


def test_taking_out_the_sync_of_a_mended_chunk_is_caught():
    forgets = "patch content chunks".__eq__
    assert_is_caught(workload=CrashTest.rot_and_repair, forgets_sync=forgets)


@pytest.mark.parametrize("sync", ["catch_up content journal", "catch_up entry meta"])
def test_trusting_what_a_killed_process_left_in_the_cache_is_caught(sync):
    assert_is_caught(KillTest, KillTest.commits, forgets_sync=lambda kind: kind == sync)


def test_not_journalling_the_open_stripe_is_caught(monkeypatch):
    monkeypatch.setattr(Log, "journal", lambda self, stripe: None)
    assert_is_caught()


def test_deleting_chunks_before_the_commit_is_caught(monkeypatch):
    reap = Reclaimer.reap

    def reap_without_committing(self):
        with mock.patch.object(self._core, "commit"):
            return reap(self)

    monkeypatch.setattr(Reclaimer, "reap", reap_without_committing)
    assert_is_caught()


def test_punching_before_the_commit_is_caught(monkeypatch):
    punch = Reclaimer._punch_stripes

    def punch_without_committing(self):
        self.count_usage()
        with mock.patch.object(self._core, "commit"):
            return punch(self)

    def overwrite(test):
        test.history.write(b"/a", 3 * test.size)
        test.history.sync()
        test.history.write(b"/a", test.size)
        test.pool.store.stripes.reap()
        test.crash_here()

    monkeypatch.setattr(Reclaimer, "_punch_stripes", punch_without_committing)
    assert_is_caught(workload=overwrite)


def test_a_misdirected_frame_does_not_make_the_journal_overwrite_itself():
    FaultRun(367).run()


def test_a_disk_that_was_full_and_is_gone_does_not_fill_the_pool():
    FaultRun(3503).run()


@pytest.mark.parametrize("first", range(0, either(50, 100), 25))
def test_seeded_fault_runs(first):
    for seed in range(first, first + 25):
        print(f"replay with: scripts/soak faults --seed {seed}")
        FaultRun(seed).run()
