"""A pool or a copy of one, as its user sees it: a mount point, and files that must be there."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from harness.operating.faults import BAD_EXIT, LOST, REFUSED, WRONG, Fault
from harness.operating.ledger import UNREADABLE, Ledger, read_tree
from harness.operating.processes import children


class Pool:
    def __init__(self, install, point, ledgers, snapshots=()):
        self.install, self.point, self.ledgers = install, point, ledgers
        self.snapshots = dict(snapshots)
        """By name, the state of every path in each of those that must exist."""
        point.mkdir(exist_ok=True)
        self.daemon = None

    def mount(self, names, *options, interruption=None):
        others = children()
        outcome = self.install.ldpcfs(
            "mount", *names, self.point, *options, interruption=interruption
        )
        # Whatever became of the command, its daemon either mounts the pool or ends.
        while (started := children() - others) and not (len(started) == 1 and self._answers()):
            time.sleep(0.01)
        self.daemon = min(started, default=None)
        if outcome.code == 0 and not self.daemon:
            raise Fault(BAD_EXIT, "mount exited 0, and nothing is mounted")
        return outcome

    def unmount(self):
        outcome = self.install.ldpcfs("unmount", self.point)
        if outcome.code:
            raise Fault(REFUSED, f"unmount: {outcome}")
        self.await_daemon(is_durable=not outcome.errors)

    def await_daemon(self, is_durable=False):
        """Waits for a mount that is ending. If it is to keep everything, it says so by exit 0."""
        _, status = os.waitpid(self.daemon, 0)
        self.daemon = None
        for ledger in self.ledgers.values():
            if is_durable and status == 0:
                ledger.acknowledge()
            ledger.crash()

    def is_attached(self):
        return f" {self.point} " in Path("/proc/self/mountinfo").read_text()

    def detach(self):
        if self.is_attached():
            subprocess.run(["fusermount3", "-uz", self.point], capture_output=True)

    def judge_mount(self, may_fail=False):
        self._judge(self.point, [], is_live=True, may_fail=may_fail)

    def salvage(self, names, may_fail=False, interruption=None):
        """Judges the copy, if the command got as far as its report."""
        # A mount may go on writing to the target of a command that was killed.
        target = Path(tempfile.mkdtemp(prefix="salvaged-", dir=self.point.parent))
        outcome = self.install.ldpcfs(
            "salvage", *names, target, "--json", interruption=interruption
        )
        try:
            if report := outcome.report:
                lost = [entry["path"].lstrip("/") for entry in report["lost"]]
                self._judge(target, lost, is_live=False, may_fail=may_fail)
                if outcome.code == 4 and not may_fail:
                    raise Fault(LOST, f"salvage: {outcome}")
        finally:
            shutil.rmtree(target, ignore_errors=True)
        return outcome

    def _judge(self, root, lost, **terms):
        for directory, ledger in self.ledgers.items():
            tree = read_tree(root, directory)
            ledger.judge(tree | {path: UNREADABLE for path in lost if path in tree}, **terms)
        for name, expected in self.snapshots.items():
            top, found = f".snapshots/{name}/", {}
            for directory in self.ledgers:
                found |= read_tree(root / top, directory)
            found |= {path: UNREADABLE for path in found if top + path in lost}
            Ledger.of(expected).judge(found, may_fail=terms["may_fail"])
        if strays := set(os.listdir(root)) - {*self.ledgers, "ldpcfs-gaps.json", ".snapshots"}:
            raise Fault(WRONG, f"{min(strays)} should not exist")

    def _answers(self):
        try:
            os.statvfs(self.point)
        except OSError:
            return False
        return self.is_attached()
