"""What is known of a pool's health, and the report that says so."""

from collections import Counter
from collections.abc import Collection
from typing import Any

from ..members.member import LEAVING, OFFLINE, Member
from ..pool import Pool
from ..stripes.mending import lost_cells
from ..stripes.stripe import columns_in
from .inventory import Inventory, stripe_rows
from .losses import Losses

Report = dict[str, Any]


class Health:
    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self.losses = Losses(pool)
        self.behind: Counter[int] = Counter()
        """For each slot, the chunks that it has yet to be given."""
        self.bad: Counter[int] = Counter()
        """For each slot, the blocks known to be wrong; an absent chunk counts at least one."""
        self.mended: Counter[int] = Counter()
        self.notes: list[str] = []

    def assess(self, without: Collection[Member] = ()) -> "Health":
        """From the metadata and the disks' directories alone."""
        store = self.pool.store
        inventory = Inventory(store)
        away = {
            member.slot for member in self.pool.members if not member.present or member in without
        }
        suspect = bool(away) or any(inventory.absent.values())
        for number, code, _, _, mask, slots in stripe_rows(store):
            if not suspect and not mask:
                continue
            gone = inventory.absent_columns(number, slots)
            incomplete = columns_in(mask, len(slots))
            with store.lock:
                tolerates = store.catalog.layout(code).code.tolerates
            self.behind.update(slots[column] for column in incomplete)
            self.bad.update(slots[column] for column in gone - incomplete)
            gone |= {column for column, slot in enumerate(slots) if slot in away}
            if len(gone | incomplete) > tolerates:
                self._count_loss(number, gone)
        with store.lock:
            self.bad.update(slot for slots in store.suspects.values() for slot in slots)
            for slots, mask in store.database.query(
                "SELECT slots, incomplete FROM damage JOIN stripes USING (stripe)"
            ):
                self.bad.update(slots[column] for column in columns_in(mask, len(slots)))
        return self

    def report(self) -> Report:
        pool, store = self.pool, self.pool.store
        used, free = pool.usage()
        with store.lock:
            counts = dict(store.database.query("SELECT code, count(*) FROM stripes GROUP BY code"))
            current = store.catalog.current
            codes = [current.code, *(store.catalog.layout(number).code for number in counts)]
            scrubbed_at = store.database.setting("scrubbed_at")
        lost = self.losses.by_path()
        disks = [self._disk(member) for member in pool.members]
        whole = all(disk["state"] == "ok" for disk in disks)
        notes = [
            f"{at} is {what}; it was left alone" for at, what in pool.members.strangers.items()
        ]
        if store.read_only and (pool.may_write or pool.rolled_back):
            notes.append(f"the pool is read-only: {store.read_only}")
        return {
            "state": "lost" if lost or pool.rolled_back else "healthy" if whole else "degraded",
            "codec": current.code.name,
            "tolerates_disks": min(code.tolerates for code in codes),
            "disks": disks,
            "lost": lost,
            "pool": pool.members.pool,
            "width": current.width,
            "used_bytes": used,
            "free_bytes": free,
            "stripes": sum(counts.values()),
            "stripes_to_convert": sum(counts.values()) - counts.get(current.number, 0),
            "scrubbed_at": scrubbed_at,
            "mount_point": pool.members.owner.mount_point or None,
            "notes": notes + self.notes,
        }

    def _count_loss(self, number: int, gone: set[int]) -> None:
        store = self.pool.store
        with store.lock:
            stripe = store.catalog.load(number)
            if stripe is None:
                return
            damage = store.catalog.damage(stripe)
        code = stripe.layout.code
        erased = (
            code.erased_by(gone | stripe.incomplete)
            if damage is None
            else code.erased_by(gone) | damage
        )
        self.losses.add_cells(number, lost_cells(stripe, erased))

    def _disk(self, member: Member) -> Report:
        if member.flags & OFFLINE:
            state = "offline"
        elif not member.present:
            state = "missing"
        elif not keeps_up(self.pool, member):
            state = "stale"
        else:
            state = (
                "damaged"
                if self.bad[member.slot]
                else "stale"
                if self.behind[member.slot]
                else "ok"
            )
        space = member.drive.space
        return {
            "path": member.location,
            "state": state,
            "problem": "it does not answer in time" if member.drive.stalled else member.problem,
            "leaving": bool(member.flags & LEAVING),
            "errors": member.drive.errors,
            "bad_blocks": self.bad[member.slot],
            "mended_blocks": self.mended[member.slot],
            "total_bytes": space.total if member.present else None,
            "free_bytes": max(space.free - member.drive.unmeasured, 0) if member.present else None,
        }


def keeps_up(pool: Pool, member: Member) -> bool:
    """Whether the disk answers and has the newest metadata."""
    return member.writable if pool.store.journal.epoch else member.readable and member.level
