"""From the paths that a user gives to the disks of one pool. Labels decide; names never do."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import count

from ..disks.calls import Calls
from ..disks.drive import Drive
from ..disks.locations import is_url, normalise
from ..errors import PoolError, cause
from ..format import names
from ..format.labels import Label, Whereabouts
from ..support.mounts import is_within, mount_holding
from .member import Member, Members, label_on

DriveMaker = Callable[[str], Drive]


class _Search:
    """Reads the label at each location once. Nothing is locked or changed."""

    def __init__(self, make_drive: DriveMaker) -> None:
        self.make_drive = make_drive
        self.drives: dict[str, Drive] = {}
        self.labels: dict[str, Label] = {}
        self.errors: dict[str, OSError] = {}
        self._real: set[str] = set()

    def visit(self, locations: Iterable[str], patient: bool = False) -> None:
        calls: Calls[str, Label | None] = Calls()
        for location in locations:
            real = location if is_url(location) else os.path.realpath(location)
            if real not in self._real:
                self._real.add(real)
                drive = self.drives[location] = self.make_drive(location)
                calls.start(location, drive, _peek, drive)
        found = calls.wait(needed=patient)
        self.labels |= {location: label for location, label in sorted(found.items()) if label}
        self.errors |= calls.failures

    def holds(self, location: str, member: str) -> bool:
        return location in self.labels and self.labels[location].disk == member


def discover(paths: Sequence[str], make_drive: DriveMaker) -> Members:
    """The members as the newest label lists them. Those that were found are marked present."""
    search = _Search(make_drive)
    given = [normalise(path) for path in paths]
    search.visit(given, patient=True)
    for location in given:
        if location not in search.labels:
            inside = _named_by_create(location) if is_url(location) else disks_in(location)
            search.visit(inside, patient=not search.labels)
    pool = _choose_pool(search, given)
    named = dict(search.labels)

    # A label that turns up on the way may know of members that the first did not.
    while True:
        newest = _newest_label(search, pool)
        places = _follow_moves(search, named, pool, newest.members)
        settled = {it.disk for it in search.labels.values() if it.revision == newest.revision}
        search.visit(place.location for place in places.values() if place.id not in settled)
        if _absent(search, pool, newest):
            homes = Counter(os.path.dirname(place.location) for place in places.values())
            search.visit(d for home, disks in homes.items() if disks > 1 for d in disks_in(home))
        if _newest_label(search, pool) == newest:
            break

    members = Members(pool, (), newest.revision)
    found: dict[str, list[str]] = defaultdict(list)
    for location, label in search.labels.items():
        if label.pool == pool and label.disk in places:
            found[label.disk].append(location)
        elif location in named or any(location == it.location for it in places.values()):
            gone = label.pool == pool
            members.strangers[location] = (
                f"a disk {'removed from this' if gone else 'of another'} pool"
            )
    taken = set(search.labels)
    listed = []
    for place in places.values():
        copies = sorted(
            found.get(place.id, ()),
            key=lambda at: (search.labels[at].revision, at in named, at == place.location),
        )
        if copies:
            location = copies.pop()
            members.strangers |= dict.fromkeys(copies, f"a copy of {location}")
            drive = search.drives[location]
            listed.append(Member(place.id, drive, drive.disk.mount_point(), present=True))
            continue
        spot = _vacancy(place, places.values(), found, taken)
        taken.add(spot.location)
        error = search.errors.get(spot.location)
        problem = "" if error is None or isinstance(error, FileNotFoundError) else cause(error)
        drive = search.drives.get(spot.location) or make_drive(spot.location)
        listed.append(Member(place.id, drive, spot.mount_point, problem=problem))
    members.all = tuple(listed)
    return members


def _peek(drive: Drive) -> Label | None:
    drive.disk.open()
    try:
        return label_on(drive)
    finally:
        drive.close()


def _named_by_create(url: str) -> list[str]:
    """The first disks that `create URL --disks N` makes. Any one leads to the others."""
    return [f"{url}/disk{number}" for number in range(8)]


def disks_in(directory: str) -> list[str]:
    if is_url(directory):
        return []
    try:
        real = os.path.realpath(directory)
        children = [os.path.join(real, name) for name in sorted(os.listdir(real))]
    except OSError:
        return []
    # A child that cannot be searched may be a disk; visiting it yields the reason.
    return [
        child
        for child in children
        if any(os.path.lexists(os.path.join(child, name)) for name in names.LABELS)
        or (os.path.isdir(child) and not os.access(child, os.X_OK))
    ]


def _choose_pool(search: _Search, given: list[str]) -> str:
    disks = Counter(pool for pool, _ in {(it.pool, it.disk) for it in search.labels.values()})
    if not disks:
        for location, error in search.errors.items():
            raise PoolError(f"cannot read a pool at {location}: {cause(error)}")
        raise PoolError(f"no ldpcfs pool at {', '.join(given)}: no disk there has a readable label")
    (pool, most), *others = disks.most_common(2)
    if others and others[0][1] == most:
        raise PoolError(f"{', '.join(given)} holds disks of several pools; name one disk instead")
    return pool


def _newest_label(search: _Search, pool: str) -> Label:
    return max((it for it in search.labels.values() if it.pool == pool), key=lambda it: it.revision)


def _absent(search: _Search, pool: str, label: Label) -> set[str]:
    return {it.id for it in label.members} - {
        it.disk for it in search.labels.values() if it.pool == pool
    }


def _follow_moves(
    search: _Search, named: dict[str, Label], pool: str, recorded: Sequence[Whereabouts]
) -> dict[str, Whereabouts]:
    """Where to expect each member, given that the pool's directory may have been moved or copied.

    A copy must never reach for the disks of its original.
    """
    places = {place.id: place for place in recorded}
    moves: dict[str, set[str]] = defaultdict(set)
    moved = []
    for location, label in named.items():
        if label.pool == pool and label.disk in places:
            moves[os.path.dirname(places[label.disk].location)].add(os.path.dirname(location))
            moved.append(places[label.disk])
    for old, homes in moves.items():
        if old in homes:
            continue
        neighbours = [place for place in recorded if os.path.dirname(place.location) == old]
        original = _Search(search.make_drive)
        original.visit(place.location for place in neighbours)
        still_there = [place for place in neighbours if original.holds(place.location, place.id)]
        if still_there and not set(still_there) & set(moved):
            continue  # Only the disks that we were given have moved.
        new = min(homes)
        for place in neighbours:
            location = os.path.join(new, os.path.basename(place.location))
            if not place.mount_point or is_within(old, place.mount_point):
                mount_point = place.mount_point and mount_holding(new).point
            else:
                mount_point = place.mount_point.replace(old, new, 1)
            places[place.id] = Whereabouts(place.id, location, mount_point)
    return places


def _vacancy(
    place: Whereabouts, places: Iterable[Whereabouts], found: dict[str, list[str]], taken: set[str]
) -> Whereabouts:
    """Where a missing member belongs: its own place, unless another disk sits there now."""
    for spot in (place, *(other for other in places if found.get(other.id))):
        if spot.location not in taken:
            return spot
    spares = (f"{place.location}.{number}" for number in count(1))
    location = next(spare for spare in spares if spare not in taken)
    return Whereabouts(place.id, location, place.mount_point)
