"""`rebalance`: moving files of chunks from full disks to empty ones, one column at a time.

A column is copied, the metadata then names its new disk, and only then is the old file deleted.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..pool.pool import Pool
from ..stripes.copying import copy_column
from ..stripes.segment import Segment
from ..support.errors import PoolError
from ..support.progress import Progress
from ..support.text import counted
from .health import Health
from .inventory import Inventory

_MOVES_PER_COMMIT = 8


class Load(NamedTuple):
    """A segment, and about how many bytes it takes on each of its disks."""

    number: int
    slots: bytes
    size: int


class Move(NamedTuple):
    number: int
    column: int
    slot: int


def plan_moves(loads: Iterable[Load], spare: Mapping[int, int]) -> list[Move]:
    """Until no move would bring two disks nearer to being equally full. No I/O.

    `spare` has the bytes that each slot in use can still take. No column is moved twice, and none
    of a segment that has one on another slot.
    """
    loads = [load for load in loads if all(slot in spare for slot in load.slots)]
    used = dict.fromkeys(spare, 0)
    for load in loads:
        for slot in load.slots:
            used[slot] += load.size
    room = {slot: max(used[slot] + spare[slot], 1) for slot in spare}

    def share(slot: int, change: int = 0) -> float:
        return (used[slot] + change) / room[slot]

    moved: dict[int, dict[int, int]] = {}
    is_settled = False
    while not is_settled:
        is_settled = True
        for number, slots, size in loads:
            taken = moved.get(number, {})
            sources = [slot for column, slot in enumerate(slots) if column not in taken]
            targets = [slot for slot in spare if slot not in slots and slot not in taken.values()]
            if not sources or not targets:
                continue
            source, target = max(sources, key=share), min(targets, key=share)
            if share(target, size) < min(share(source, -size // 2), 1):
                moved.setdefault(number, {})[slots.index(source)] = target
                used[source] -= size
                used[target] += size
                is_settled = False
    return [Move(number, *move) for number in sorted(moved) for move in moved[number].items()]


def rebalance(pool: Pool, progress: Progress) -> Health:
    pool.require_writable()
    store, stripes = pool.store, pool.store.stripes
    _check_all_in_use(pool)
    store.sync()
    Inventory(store).sweep()
    rows = {row.number: row for row in stripes.rows()}
    loads = [Load(it.number, it.slots, stripes.bytes_on_each_disk(it)) for it in rows.values()]
    moves = plan_moves(loads, stripes.spare_by_slot())
    _check_all_in_use(pool)
    total, done, count = sum(rows[move.number].length for move in moves), 0, 0

    def step(length: int) -> None:
        nonlocal done
        done += length
        progress("Rebalancing", done, total)

    vacated: list[tuple[Segment, int]] = []
    try:
        for number, column, slot in moves:
            _check_all_in_use(pool)
            stripes.end_segment(number)
            segment = stripes.segment(number)
            if not segment or _bytes_of(segment) > stripes.spare_by_slot().get(slot, 0):
                continue
            target = pool.members.by_slot[slot].disk
            is_whole = copy_column(segment, stripes.disks_of(segment), column, target, step)
            is_moved = is_whole and stripes.move_column(segment, column, slot)
            vacated.append((segment, segment.slots[column] if is_moved else slot))
            count += is_moved
            if len(vacated) >= _MOVES_PER_COMMIT:
                _delete(pool, vacated)
    finally:
        if not store.read_only:
            _delete(pool, vacated)
    health = Health(pool).assess()
    if left := len(moves) - count:
        health.notes.append(
            f"{left:,} of {counted(len(moves), 'move')} did not take place, because the data was "
            "deleted meanwhile, is partly lost, or no longer fits"
        )
    return health


def _check_all_in_use(pool: Pool) -> None:
    for member in pool.members:
        if member.leaving or not member.writable:
            state = "being removed" if member.leaving else "out of use"
            raise PoolError(
                f"cannot rebalance while {member.location} is {state}; `ldpcfs status` says what "
                "to do first"
            )


def _bytes_of(segment: Segment) -> int:
    return len(segment.numbers()) * segment.layout.chunk_bytes


def _delete(pool: Pool, vacated: list[tuple[Segment, int]]) -> None:
    """Each is a segment, and a slot whose file of it is no longer wanted."""
    files = {it: [seg.number for seg, slot in vacated if slot == it.slot] for it in pool.members}
    vacated.clear()
    pool.store.stripes.delete_leftovers(files)
