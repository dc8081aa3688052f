"""Which disks are the pool: a table of what was seen, and what must be decided."""

import pytest

from ldpcfs.format.labels import Label, Whereabouts
from ldpcfs.members.selection import Sighting, leads, select
from ldpcfs.members.states import TRANSITIONS, Event, State
from ldpcfs.support.errors import PoolError

FLAT = {"a": "/pool/0", "b": "/pool/1", "c": "/pool/2"}
DRIVES = {"a": "/mnt/a/disk", "b": "/mnt/b/disk", "c": "/mnt/c/disk"}
BACKUP = {"a": "/backup/0", "b": "/backup/1", "c": "/backup/2"}


def disks(recorded, at=None, only="abc", revision=5, pool="P"):
    """By location, the labels of disks that were last written at `recorded`, and are now `at`."""
    members = tuple(Whereabouts(id, location, "/") for id, location in recorded.items())
    return {(at or recorded)[id]: Label(pool, id, revision, (0, 0), members) for id in only}


def decide(world, named):
    """As discovery does: only the places that `leads` asks for are ever seen."""

    def see(places, directories, is_named):
        return {
            at: Sighting(at, at, label, is_named, "/")
            for at, label in world.items()
            if at in places or at.rpartition("/")[0] in directories
        }

    seen = see(named.split(), named.split(), True)
    while (more := see(*leads(list(seen.values())), False)).keys() - seen.keys():
        seen = more | seen
    return select(list(seen.values()))


REPLACED = {"x": "/new/0", "b": "/pool/1", "c": "/pool/2"}
ALL_NEW = {"x": "/new/0", "y": "/new/1", "z": "/new/2"}
CASES = {
    "one disk at home leads to all": (disks(DRIVES), "/mnt/b/disk", DRIVES, {}),
    "drives that swapped places": (
        disks(DRIVES, swapped := {"a": "/mnt/b/disk", "b": "/mnt/a/disk", "c": "/mnt/c/disk"}),
        "/mnt/a/disk",
        swapped,
        {},
    ),
    "a whole copy, by its directory": (disks(FLAT) | disks(FLAT, BACKUP), "/backup", BACKUP, {}),
    "a whole copy, by one disk, though the original is newer": (
        disks(DRIVES, revision=9) | disks(DRIVES, BACKUP),
        "/backup/1",
        BACKUP,
        {},
    ),
    "a copy that keeps a parent for each drive": (
        disks(DRIVES) | disks(DRIVES, deep := {id: f"/backup/{id}/disk" for id in "abc"}),
        "/backup/a/disk",
        deep,
        {},
    ),
    "a partial copy does not borrow from its original": (
        disks(DRIVES) | disks(DRIVES, BACKUP, "ab"),
        "/backup",
        {"a": "/backup/0", "b": "/backup/1"},
        {"c": "/backup/disk"},
    ),
    "nor take the place of the original's dead disk": (
        disks(FLAT, only="ab") | disks(FLAT, BACKUP, "ab"),
        "/backup",
        {"a": "/backup/0", "b": "/backup/1"},
        {"c": "/backup/2"},
    ),
    "the original does not borrow from a copy beside it": (
        disks(FLAT, only="ab") | disks(FLAT, {"c": "/pool/2.bak"}, "c"),
        "/pool/0",
        {"a": "/pool/0", "b": "/pool/1"},
        {"c": "/pool/2"},
    ),
    "unless the directory is named": (
        disks(FLAT, only="ab") | disks(FLAT, {"c": "/pool/2.bak"}, "c"),
        "/pool",
        FLAT | {"c": "/pool/2.bak"},
        {},
    ),
    "a copied disk beside its original stands alone": (
        disks(FLAT) | disks(FLAT, {"a": "/pool/0.bak"}, "a"),
        "/pool/0.bak",
        {"a": "/pool/0.bak"},
        {"b": "/pool/1.1", "c": "/pool/2.1"},
    ),
    "of twins, the one in its place": (
        disks(FLAT) | disks(FLAT, {"a": "/pool/0.bak"}, "a"),
        "/pool",
        FLAT,
        {},
    ),
    "a moved disk, named with one at home": (
        disks(DRIVES, moved := DRIVES | {"a": "/media/a/disk"}),
        "/media/a/disk /mnt/b/disk",
        moved,
        {},
    ),
    "a stale disk in a copy that has since been used": (
        disks(FLAT) | disks(BACKUP, only="ab", revision=9) | disks(FLAT, BACKUP, "c"),
        "/backup/2",
        BACKUP,
        {},
    ),
    "a replaced disk stays behind": (
        disks(FLAT, only="a") | disks(REPLACED, only="xbc", revision=9),
        "/pool",
        REPLACED | {"a": "/pool/0"},
        {},
    ),
    "one that was replaced under its own id, too": (
        disks(FLAT, only="a") | disks(same := FLAT | {"a": "/new/0"}, revision=9),
        "/pool",
        same,
        {},
    ),
    "old disks lead to their successors": (
        disks(REPLACED | FLAT, only="a", revision=6)
        | disks(ALL_NEW | {"c": "/pool/2"}, only="c", revision=8)
        | disks(ALL_NEW, only="xyz", revision=9),
        "/pool",
        ALL_NEW | {"a": "/pool/0", "c": "/pool/2"},
        {},
    ),
    "a stale disk leads to one that was added since": (
        disks(FLAT, only="a") | disks(grown := FLAT | {"d": "/more/3"}, only="bcd", revision=9),
        "/pool/0",
        grown,
        {},
    ),
    "another pool's disk is in the way": (
        disks(FLAT, only="ab") | disks({"q": "/pool/2"}, only="q", pool="Q"),
        "/pool",
        {"a": "/pool/0", "b": "/pool/1"},
        {"c": "/pool/2.1"},
    ),
}
DOUBTS = {
    "one disk, moved or copied": (
        disks(DRIVES, DRIVES | {"a": "/media/x/disk"}),
        "/media/x/disk",
        "may be a copy",
    ),
    "a copy with a link to the original's disk": (
        disks(FLAT) | disks(FLAT, BACKUP, "ab"),
        "/backup /pool/2",
        "copies of one disk",
    ),
    "two backups in one directory": (
        disks(FLAT, BACKUP) | disks(FLAT, {id: f"{at}.old" for id, at in BACKUP.items()}),
        "/backup/0.old",
        "copies of one disk",
    ),
    "a copy in use, and a disk of its original": (
        disks(FLAT) | disks(BACKUP, only="ab", revision=9),
        "/backup /pool/2",
        "another copy",
    ),
    "as many disks of one pool as of another": (
        disks(FLAT, only="a") | disks({"q": "/pool/2"}, only="q", pool="Q"),
        "/pool",
        "several pools",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_decision(case):
    world, named, chosen, vacancies = CASES[case]
    for order in world, dict(reversed(world.items())):
        selection = decide(order, named)
        assert {id: it.real for id, it in selection.disks.items()} == chosen
        assert {id: it.location for id, it in selection.vacancies.items()} == vacancies


@pytest.mark.parametrize("case", DOUBTS)
def test_doubt_is_refused_with_its_reason(case):
    world, named, reason = DOUBTS[case]
    with pytest.raises(PoolError, match=reason):
        decide(world, named)


def test_only_catching_up_makes_a_member_writable_and_never_a_diverged_or_offline_one():
    ways_in = {
        (event, before)
        for event, table in TRANSITIONS.items()
        for before, after in table.items()
        if after is State.CURRENT
    }
    assert {event for event, _ in ways_in} == {Event.CAUGHT_UP}
    assert {state.name for _, state in ways_in} == {"STALE", "FULL", "IN_SYNC", "CURRENT"}
    assert set(TRANSITIONS) == set(Event)
    assert {after for table in TRANSITIONS.values() for after in table.values()} == set(State)
