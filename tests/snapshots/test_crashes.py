"""Power cuts at every write and sync while snapshots are taken, deleted and rolled back to."""

from unittest import mock

import pytest

from harness.crashing import CrashTest, NotSurvived
from harness.sampling import stride
from harness.versions import copy, view
from ldpcfs.database import retention, rollback
from ldpcfs.database.retained_extents import RetainedExtents
from ldpcfs.database.snapshots import SnapshotRows

TOP = b"/.snapshots/"


class SnapshotCrashTest(CrashTest):
    """A state has the snapshots' files too, under their paths in a mount."""

    def take(self, name):
        current = {path: it for path, it in self.history.state.items() if not path.startswith(TOP)}
        taken = {TOP + name + path: it for path, it in (current | {b"": None}).items()}
        self.history.step(lambda: self.pool.snapshots.create(name), taken)
        self.history.settled()

    def delete(self, name):
        gone = dict.fromkeys([TOP + name + path for path in (b"", *self.files_of(name))], False)
        self.history.step(lambda: self.pool.snapshots.delete(name), gone)
        self.history.settled()

    def roll_back(self, name):
        gone = {path: False for path in self.history.state if not path.startswith(TOP)}
        self.history.step(lambda: self.pool.snapshots.rollback(name), gone | self.files_of(name))
        self.history.settled()

    def copy(self, name, path, target):
        source = view(self.pool, name) if name else self.pool
        data = self.history.state[TOP + name + path if name else path]
        self.history.write(target, 0)
        self.history.step(lambda: copy(self.pool, source, path, target), {target: data})

    def files_of(self, name):
        top, state = TOP + name, self.history.state
        return {
            path.removeprefix(top): state[path] for path in state if path.startswith(top + b"/")
        }

    def life_of_snapshots(self):
        history, store = self.history, self.pool.store
        history.mkdir(b"/d")
        history.write(b"/d/a", 5000)
        history.write(b"/b", self.size + 100)
        self.take(b"first")
        history.write(b"/b", 9000, start=4000)
        history.rename(b"/d/a", b"/a")
        self.copy(None, b"/b", b"/c")
        self.take(b"second")
        history.remove(b"/b")
        history.truncate(b"/c", 6000)
        self.copy(b"first", b"/b", b"/d/restored")
        history.sync()
        for row in list(store.stripes.rows()):
            assert store.stripes.relocate(row.number)
        store.stripes.reap()
        with mock.patch.object(self.pool.snapshots, "_breathe", store.sync):
            self.roll_back(b"first")
            self.delete(b"second")
        store._core.checkpoint()
        history.remove(b"/b")
        self.delete(b"first")
        self.next_session()


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    for module in retention, rollback:
        monkeypatch.setattr(module, "_AT_ONCE", 2)


def test_every_crash_point(kind):
    test = SnapshotCrashTest("raid6", every=stride(5))
    test.life_of_snapshots()
    assert test.finish() > 300


@pytest.mark.parametrize(
    "owner, method", [(RetainedExtents, "retain"), (SnapshotRows, "rollback_target")]
)
def test_not_retaining_bytes_or_forgetting_a_rollback_is_caught(monkeypatch, owner, method):
    monkeypatch.setattr(owner, method, lambda *_, **__: None)
    test = SnapshotCrashTest("raid6")
    with pytest.raises(NotSurvived):
        test.life_of_snapshots()
    test.finish()
