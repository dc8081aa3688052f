"""What scrubs keep in the metadata, and their check of the metadata's own copies."""

import time
from collections import Counter
from collections.abc import Iterable

from ..format import names
from ..format.labels import MAX_FILE_BYTES, read_label
from ..format.records import differing_blocks
from ..journal.findings import encode_findings, save_findings
from ..journal.replicas import Unreadable, count_bad_blocks
from ..journal.scan import scan_journal
from ..members.member import Member, ask
from .core import Core

BAD_METADATA = "bad_metadata_"
_INCONSISTENT = "inconsistent_"


class Scrubs:
    def __init__(self, core: Core) -> None:
        self._core, self._lock, self._settings = core, core.lock, core.database.settings
        self._saved = self._uncommitted()

    def cursor(self) -> int:
        """The stripe at which the last scrub was interrupted, or 0."""
        with self._lock:
            return self._settings.get("scrub_cursor")

    def set_cursor(self, number: int) -> None:
        with self._lock:
            self._settings.set("scrub_cursor", number)

    def finished_at(self) -> int:
        """In Unix seconds. Until one has finished, it is when the pool was created."""
        with self._lock:
            return self._settings.get("scrubbed_at")

    def any_finished(self) -> bool:
        with self._lock:  # Release 1.0 kept no count, but set the cursor to 0 when it finished.
            return bool(self._settings.get("scrubs")) or self._settings.get("scrub_cursor", 1) == 0

    def finish(self) -> None:
        with self._lock:
            self._settings.set("scrub_cursor", 0)
            self._settings.set("scrubbed_at", int(time.time()))
            self._settings.set("scrubs", self._settings.get("scrubs") + 1)

    def inconsistent_inodes(self) -> list[int]:
        with self._lock:
            return list(self._settings.numbered(_INCONSISTENT))

    def set_inconsistent_inodes(self, inodes: Iterable[int]) -> None:
        with self._lock:
            self._settings.replace_numbered(_INCONSISTENT, dict.fromkeys(inodes, 1))

    def bad_metadata(self) -> dict[int, int]:
        """For each slot, the blocks outside its chunks that were found bad and not yet repaired."""
        with self._lock:
            return self._settings.numbered(BAD_METADATA)

    def check_metadata(self) -> tuple[dict[int, int], bool]:
        """Verify every copy of the labels, journal and checkpoint, and remember what is bad.

        Returns the bad blocks by slot, and whether the copies together are still whole.
        """
        core, members, is_whole = self._core, self._core.members, True
        with core.checkpoint_lock, core.commit_lock:
            assert core.journal.head is not None
            calls = ask(members.readable(), _count_bad_label_blocks)
            bad = Counter(calls.results | {it: 1 for it in calls.failures if it.readable})
            expected = [member for member in members if member.is_up_to_date]
            try:
                scan = scan_journal(members)
                bad.update(count_bad_blocks(members, core.journal.head, scan, expected))
            except Unreadable:
                bad.update(expected)
                is_whole = False
        by_slot = {member.slot: count for member, count in bad.items()}
        with self._lock:
            self._settings.replace_numbered(BAD_METADATA, self.bad_metadata() | by_slot)
        return by_slot, is_whole

    def save(self) -> bool:
        """Make what was found durable. Returns whether the next process will know of it."""
        core = self._core
        if core.journal.epoch:
            if not core.read_only:
                core.commit()
            return not core.read_only
        if (findings := self._uncommitted()) != self._saved:
            if not save_findings(core.members, findings):
                return False
            self._saved = findings
        return True

    def _uncommitted(self) -> bytes:
        with self._lock:
            head = self._core.journal.head
            return encode_findings(head, self._core.database) if head else b""


def _count_bad_label_blocks(member: Member) -> int:
    files = [member.disk.read_file(name, MAX_FILE_BYTES) for name in names.LABELS]
    labels = [read_label([content]) for content in files]
    return sum(
        len(differing_blocks(label.to_file(), content)) if label and label.disk == member.id else 1
        for label, content in zip(labels, files, strict=True)
    )
