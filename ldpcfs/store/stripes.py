"""Sealed stripes as maintenance sees them: listing, recording damage, moving and deleting."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from ..codecs.code import Code, Mask
from ..database.stripes import StripeRow
from ..format import names
from ..members.member import Member
from ..members.states import State
from ..stripes.layout import Layout
from ..stripes.repair import Findings
from ..stripes.stripe import Disks, Stripe, columns_in
from .catalog import number_of
from .core import Core
from .reclaim import RELAXED, Reclaimer, delete_files
from .space import RESERVED_STRIPES

_AT_ONCE = 1024
_FURTHEST_LEFTOVER = 1 << 20


class Stripes:
    """On a pool in use, a stripe may be deleted between any two calls."""

    def __init__(self, core: Core, reclaimer: Reclaimer) -> None:
        self._core, self._reclaimer = core, reclaimer
        self._lock, self._catalog, self._rows = core.lock, core.catalog, core.database.stripes

    @property
    def current(self) -> Layout:
        """The layout of new stripes."""
        return self._catalog.current

    def layout(self, code: int) -> Layout:
        with self._lock:
            return self._catalog.layout(code)

    def layout_for(self, code: Code) -> Layout:
        """With the number that the code has in this pool, or would get."""
        with self._lock:
            number = number_of(self._core.database, code)
        return Layout(number, code)

    def adopt(self, code: Code) -> None:
        """Use this code for new stripes."""
        with self._lock:
            self._core.log.close_stripe()
            self._catalog.adopt(code)
            self._core.update_space()

    def count_by_code(self) -> dict[int, int]:
        with self._lock:
            return self._rows.count_by_code()

    def least_tolerance(self) -> int:
        with self._lock:
            return self._catalog.least_tolerance()

    def rows(self) -> Iterator[StripeRow]:
        """The stripes that were begun before this call, without holding the lock for long."""
        last, horizon = None, self._core.log.next_number
        while True:
            with self._lock:
                rows = self._rows.after(last, _AT_ONCE)
            yield from (row for row in rows if row.number < horizon)
            if len(rows) < _AT_ONCE or rows[-1].number >= horizon:
                return
            last = rows[-1]

    def load(self, number: int) -> Stripe | None:
        """With no checksums remembered from before."""
        with self._lock:
            return self._catalog.load(number)

    def disks_of(self, stripe: Stripe) -> Disks:
        return self._core.reader.disks(stripe)

    def extents_in(self, number: int) -> list[tuple[int, int, int, int]]:
        """Inode, start in the file, length and position of the extents that point into it."""
        with self._lock:
            return self._core.database.extents.in_stripe(number, -1)

    def damage(self, stripe: Stripe) -> Mask | None:
        """Which cells of its incomplete columns cannot be read, if that is known."""
        with self._lock:
            return self._catalog.damage(stripe)

    def suspects(self) -> dict[int, set[int]]:
        """The stripes in which reads have met damage, with the slots of its disks."""
        with self._lock:
            return {number: set(slots) for number, slots in self._core.suspects.items()}

    def is_suspect(self, number: int) -> bool:
        return number in self._core.suspects

    def damaged_chunks(self) -> Counter[int]:
        """For each slot, how many reads or scrubs have found damaged."""
        counts = Counter(slot for slots in self.suspects().values() for slot in slots)
        with self._lock:
            for row in self._rows.damaged():
                counts.update(row.slots[it] for it in columns_in(row.incomplete, len(row.slots)))
        return counts

    def record_absent(self, number: int, slots: Collection[int]) -> None:
        """Before their chunks are rebuilt, so that one half rebuilt is not taken for whole."""
        with self._lock:
            if stripe := self._catalog.get(number):
                columns = {column for column, slot in enumerate(stripe.slots) if slot in slots}
                if (damage := self._catalog.damage(stripe)) is not None:
                    damage = damage | stripe.layout.code.erased_by(columns)
                self._catalog.mark(number, stripe.incomplete | columns, damage)

    def record_scrub(self, stripe: Stripe, findings: Findings) -> bool:
        """Returns whether it still exists. A repair may have been at it since it was loaded."""
        with self._lock:
            if (now := self._catalog.get(stripe.number)) is None:
                return False
            found = findings.bad.keys() - stripe.incomplete
            is_unchanged = now.incomplete == stripe.incomplete
            if found or (is_unchanged and self._catalog.damage(now) is not None):
                columns = now.incomplete | found
                self._catalog.mark(now.number, columns, _within(stripe, columns, findings.erased))
            return True

    def record_repair(self, stripe: Stripe, findings: Findings) -> set[int] | None:
        """Returns the columns that are still incomplete, or None if it has been deleted."""
        remaining = set(stripe.incomplete | findings.bad.keys()) - findings.repaired
        damage = _within(stripe, remaining, findings.erased)
        partly = any(not damage[stripe.layout.columns[column]].all() for column in remaining)
        with self._lock:
            exists = self._catalog.get(stripe.number) is not None
            self._catalog.mark(stripe.number, remaining, damage if partly else None)
            self._core.suspects.pop(stripe.number, None)
        self._core.reader.forget(stripe.number)
        if exists:
            return remaining
        members = (self._core.members.by_slot[stripe.slots[it]] for it in findings.repaired)
        delete_files({member: [stripe.name] for member in members})
        return None

    def delete_leftovers(self, unexpected: Mapping[Member, Iterable[int]]) -> None:
        """Those of these chunks that a crash, or the absence of their disk, left behind."""
        log, leftovers = self._core.log, defaultdict(list)
        for member, numbers in unexpected.items():
            for number in numbers if member.state in (State.CURRENT, State.FULL) else ():
                with self._lock:
                    if number in log.buffered or number > log.next_number + _FURTHEST_LEFTOVER:
                        continue
                    # No new stripe may take this number while its old chunk is being deleted.
                    log.next_number = max(log.next_number, number + 1)
                    stripe = self._catalog.load(number)
                if stripe is None or member.slot not in stripe.slots:
                    leftovers[member].append(names.chunk(number))
        if leftovers:
            self._core.commit()  # The metadata that drops them must be durable first.
            delete_files(leftovers)
            self._core.update_space()

    def drain(self) -> None:
        """Wait for the stripes that are being sealed."""
        self._core.drain()

    def relocate(self, number: int) -> bool:
        """Append its live bytes to the log, which leaves it dead. False if any are lost."""
        return self._reclaimer.relocate(number)

    def reap(self) -> int:
        """Delete the stripes that nothing points to. Returns how many there were."""
        return self._reclaimer.reap()

    def compact(self, stop: Callable[[], bool]) -> None:
        self._reclaimer.compact(RELAXED, stop)

    def shortfall(self, moving: Iterable[StripeRow], layout: Layout, onto: list[Member]) -> int:
        """How many bytes would not fit, were these stripes moved. Zero or less if all would."""
        core, live = self._core, 0
        returned: Counter[Member] = Counter()
        for row in moving:
            with self._lock:
                live += self._catalog.live_in(row.number)
                old = self._catalog.layout(row.code)
            share = old.chunk_bytes * old.footprint(row.length) // old.capacity
            returned.update({core.members.by_slot[slot]: share for slot in row.slots})
        with self._lock:
            room = core.space.stripes_left(layout, returned, onto) - len(core.log.buffered)
        return live - (room - RESERVED_STRIPES) * layout.capacity


def _within(stripe: Stripe, columns: Iterable[int], erased: Mask) -> Mask:
    damage = np.zeros_like(erased)
    for cells in (stripe.layout.columns[column] for column in columns):
        damage[cells] = erased[cells]
    return damage
