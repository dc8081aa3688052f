"""Which rows of an encrypted pool are private, and how changes get into and out of envelopes.

A process without the key has none of the private rows, and all that scrub and repair need.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from ..format import tables
from ..format.packs import PACKED
from ..format.tables import ENVELOPES, EXTENTS, SETTINGS, Row, Table, decode_batches, encode_batch
from ..support.errors import TAMPERED, PoolError

if TYPE_CHECKING:
    from ..format.envelopes import Chain
    from ..format.keys import MasterKey

Run = tuple[Table, bool, list[Row]]
"""Rows to put into a table, or with True, to delete from it."""

_PUBLIC_TABLES = {
    *(tables.SESSIONS, tables.MEMBERS, tables.CODES, tables.STRIPES, tables.DAMAGE),
    *(tables.TAILS, tables.FLAWS, tables.HOLES, ENVELOPES),
}
_PRIVATE_SETTINGS = (b"next_inode", b"generation:", b"compression", b"snapshot")


def is_private(table: Table, row: Row) -> bool:
    if table is EXTENTS:
        return bool(row[0] != PACKED)
    if table is SETTINGS:
        return bool(row[0].startswith(_PRIVATE_SETTINGS))
    return table not in _PUBLIC_TABLES


class Encoder:
    """Turns changes into batches, for a pool that is not encrypted."""

    def encode(self, runs: Iterable[Run]) -> bytes:
        return b"".join([encode_batch(*run) for run in runs])

    def for_checkpoint(self) -> "Encoder":
        """Between two commits, of which the second is the first to be replayed over it."""
        return self

    def adopt(self, checkpoint: "Encoder") -> None:
        """The next commit, and those after it, build on what that has encoded."""


class LockedEncoder(Encoder):
    def encode(self, runs: Iterable[Run]) -> bytes:
        public, private = _split(runs)
        if private:
            raise AssertionError(f"a change to {private[0][0].name} was made without the key")
        return super().encode(public)


class EnclosingEncoder(Encoder):
    def __init__(self, chain: "Chain") -> None:
        self._chain, self._has_new_base = chain, False

    @classmethod
    def of_new_pool(cls, key: "MasterKey") -> Encoder:
        from ..format.envelopes import Chain

        return cls(Chain.of_new_pool(key))

    def encode(self, runs: Iterable[Run]) -> bytes:
        public, private = map(super().encode, _split(runs))
        if not private and not self._has_new_base:
            return public
        self._has_new_base = False
        return public + self._chain.enclose(private)

    def for_checkpoint(self) -> Encoder:
        return EnclosingEncoder(self._chain.for_checkpoint())

    def adopt(self, checkpoint: Encoder) -> None:
        assert isinstance(checkpoint, EnclosingEncoder)
        self._chain.base, self._has_new_base = checkpoint._chain.last.tag, True


class Decoder:
    """Replays an encrypted pool's batches. Raises PoolError unless they are authentic."""

    def __init__(self, key: "MasterKey | None", replay: Callable[[memoryview], None]) -> None:
        self._replay, self._opener = replay, None
        if key:
            from ..format.envelopes import Opener

            self._opener = Opener(key)

    def replay(self, batches: memoryview) -> None:
        public, private = _split(
            (table, deletes, list(rows)) for table, deletes, rows in decode_batches(batches)
        )
        if private:
            raise PoolError(TAMPERED)
        for table, deletes, rows in public:
            if table is not ENVELOPES or not self._opener:
                self._replay(memoryview(encode_batch(table, deletes, rows)))
            elif not deletes:
                for opened in self._opener.add(rows):
                    self._replay(opened)

    def finish(self) -> Encoder:
        if not self._opener:
            return LockedEncoder()
        for opened in self._opener.rest():
            self._replay(opened)
        return EnclosingEncoder(self._opener.finish())


def _split(runs: Iterable[Run]) -> tuple[list[Run], list[Run]]:
    """The public ones, and the private ones."""
    sides: tuple[list[Run], list[Run]] = [], []
    for table, deletes, rows in runs:
        if table in (EXTENTS, SETTINGS):
            parts: tuple[list[Row], list[Row]] = [], []
            for row in rows:
                parts[is_private(table, row)].append(row)
            for side, part in zip(sides, parts, strict=True):
                side += [(table, deletes, part)] if part else []
        elif rows:
            sides[is_private(table, rows[0])].append((table, deletes, rows))
    return sides
