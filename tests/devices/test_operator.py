"""A short run of the operator soak, and proof that its judge can tell right from wrong."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness.operating.faults import LOST, WRONG, Fault
from harness.operating.ledger import UNREADABLE, Ledger
from harness.operating.world import inconsistencies_in
from harness.pools import job, new_pool, tiny_code, write
from harness.sampling import either
from ldpcfs.fs.inodes import ROOT


@pytest.mark.timeout(480)
def test_a_short_run():
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    command = [sys.executable, "-m", "soaks", "operator", "--seed", "1", "--steps"]
    command.append(either("12", "30"))
    # Unlike a kill, the signal of `timeout` lets the soak unmount what it has mounted.
    done = subprocess.run(
        ["timeout", "450", *command], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.endswith("Faults: none\n")
    assert all(f"\n{draw}: " in done.stdout for draw in ("Codec", "Compression", "Encryption"))


@pytest.mark.parametrize("parent", [ROOT, 99])
def test_the_audit_sees_what_a_scrub_finds(machine, parent):
    with new_pool(machine, tiny_code("raid6")) as pool:
        write(pool, b"/file", b"content")
        assert not inconsistencies_in(job(pool, "scrub"), "/simulated")
        with pool.store.transaction():
            pool.tree.set_entry(parent, b"stray", pool.inodes.get(pool.tree.resolve(b"/file")))
        assert inconsistencies_in(job(pool, "scrub"), "/simulated")


@pytest.fixture
def ledger():
    """The file held `old`, then `synced` durably, and then `LATEST` without a sync."""
    ledger = Ledger()
    for content in b"old", b"synced":
        with ledger.changing({"file": content}):
            pass
        ledger.acknowledge()
    with ledger.changing({"file": b"LATEST"}, is_write=True):
        pass
    return ledger


@pytest.mark.parametrize("content", [b"synced", b"LATced", b"LATEST"])
def test_a_crash_may_leave_the_start_of_a_write(ledger, content):
    ledger.crash()
    ledger.judge({"file": content}, is_live=True)
    assert ledger.present() == {"file": content}


@pytest.mark.parametrize(
    ("tree", "kind"),
    [
        ({}, LOST),
        ({"file": b"old"}, LOST),
        ({"file": b"syn"}, LOST),
        ({"file": UNREADABLE}, LOST),
        ({"file": bytes(6)}, WRONG),
        ({"file": b"synEST"}, WRONG),
        ({"file": b"synced", "other": b""}, WRONG),
    ],
)
def test_a_crash_may_leave_nothing_else(ledger, tree, kind):
    ledger.crash()
    with pytest.raises(Fault, match=kind):
        ledger.judge(tree)


def test_a_running_mount_must_show_the_last_write(ledger):
    with pytest.raises(Fault):
        ledger.judge({"file": b"synced"}, is_live=True)
