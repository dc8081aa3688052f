"""The metadata tables, and the encoding of changes to their rows.

Journal frames and checkpoint parts hold the same thing: batches of rows to put or delete. A change
never depends on what was there before, so replaying it twice does no harm.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

Row = tuple[Any, ...]

MAX_PART_BYTES = 64 << 20
_BATCH = struct.Struct("<BBI")  # table, deletes or not, count of rows


class RowFormat:
    """Fields are `q` (a signed 64-bit integer) or `I` (the length of some bytes)."""

    def __init__(self, fields: str) -> None:
        self._fixed = struct.Struct("<" + fields)
        self._blobs = [index for index, field in enumerate(fields) if field == "I"]

    def encode(self, rows: Sequence[Row]) -> bytes:
        pack = self._fixed.pack
        if not self._blobs:
            return b"".join([pack(*row) for row in rows])
        columns: list[Iterable[Any]] = list(zip(*rows, strict=True))
        blobs = [b"".join(columns[index]) for index in self._blobs]
        for index in self._blobs:
            columns[index] = map(len, columns[index])
        return b"".join([*map(pack, *columns), *blobs])

    def decode(self, data: memoryview, offset: int, count: int) -> tuple[Iterable[Row], int]:
        """The rows, and the offset at which they end."""
        end = _bounded(data, offset + count * self._fixed.size)
        rows = self._fixed.iter_unpack(data[offset:end])
        if not self._blobs or not count:
            return rows, end
        columns: list[Sequence[Any]] = list(zip(*rows, strict=True))
        for index in self._blobs:
            offset, end = end, _bounded(data, end + sum(columns[index]))
            joined, at = bytes(data[offset:end]), 0
            columns[index] = [joined[at : (at := at + length)] for length in columns[index]]
        return zip(*columns, strict=True), end


class Table:
    """`keys` and `values` name the columns; a name that ends in * holds bytes.

    A delete gives a key. In a `ranged` table it gives the first key column, then the start and the
    end of a range of the second.
    """

    def __init__(
        self, number: int, name: str, keys: str, values: str, ranged: bool = False
    ) -> None:
        self.number, self.name, self.ranged = number, name, ranged
        declared = f"{keys} {values}".split()
        fields = "".join("I" if column.endswith("*") else "q" for column in declared)
        self.columns = [column.rstrip("*") for column in declared]
        self.types = ["BLOB" if field == "I" else "INTEGER" for field in fields]
        self.keys = self.columns[: len(keys.split())]
        self.formats = RowFormat(fields), RowFormat("qqq" if ranged else fields[: len(self.keys)])


SETTINGS = Table(0, "settings", "name*", "value")
SESSIONS = Table(1, "sessions", "first_sequence", "session")
MEMBERS = Table(2, "members", "slot", "id* flags errors")
CODES = Table(3, "codes", "code", "description*")
STRIPES = Table(4, "stripes", "stripe", "code length salt incomplete slots*")
DAMAGE = Table(5, "damage", "stripe", "cells*")
TAILS = Table(6, "tails", "stripe position", "code data*", ranged=True)
EXTENTS = Table(7, "extents", "inode start", "length stripe position", ranged=True)
INODES = Table(
    8,
    "inodes",
    "inode",
    "mode uid gid links size allocated device attribute_bytes atime mtime ctime",
)
ENTRIES = Table(9, "entries", "parent name*", "inode type")
ATTRIBUTES = Table(10, "attributes", "inode name*", "value*")
FLAWS = Table(11, "flaws", "stripe", "incomplete")
HOLES = Table(12, "holes", "segment", "stripes")
SNAPSHOTS = Table(13, "snapshots", "snapshot", "created next_inode period name*")
RETAINED_INODES = Table(
    14, "retained_inodes", "inode snapshot", " ".join(["present", *INODES.columns[1:]])
)
RETAINED_ENTRIES = Table(15, "retained_entries", "parent name* snapshot", "present inode type")
RETAINED_ATTRIBUTES = Table(16, "retained_attributes", "inode name* snapshot", "present value*")
RETAINED_EXTENTS = Table(17, "retained_extents", "inode snapshot start", "length stripe position")
PACKS = Table(20, "packs", "pack", "length compression salt* blocks*")
WASTE = Table(21, "waste", "pack", "wasted held")
ENVELOPES = Table(22, "envelopes", "kind number position", "data*")
TABLES = (
    *(SETTINGS, SESSIONS, MEMBERS, CODES, STRIPES, DAMAGE, TAILS),
    *(EXTENTS, INODES, ENTRIES, ATTRIBUTES),
    *(FLAWS, HOLES),
    *(SNAPSHOTS, RETAINED_INODES, RETAINED_ENTRIES, RETAINED_ATTRIBUTES, RETAINED_EXTENTS),
    *(PACKS, WASTE, ENVELOPES),
)
_BY_NUMBER = {table.number: table for table in TABLES}


def encode_batch(table: Table, deletes: bool, rows: Sequence[Row]) -> bytes:
    return _BATCH.pack(table.number, deletes, len(rows)) + table.formats[deletes].encode(rows)


def decode_batches(data: memoryview) -> Iterator[tuple[Table, bool, Iterable[Row]]]:
    """Raises ValueError unless `data` is a whole number of batches."""
    offset = 0
    while offset < len(data):
        start = _bounded(data, offset + _BATCH.size)
        number, deletes, count = _BATCH.unpack_from(data, offset)
        if number not in _BY_NUMBER or deletes > 1:
            raise ValueError("unknown kind of batch")
        rows, offset = _BY_NUMBER[number].formats[deletes].decode(data, start, count)
        yield _BY_NUMBER[number], bool(deletes), rows


def compress_part(batches: bytes) -> bytes:
    assert len(batches) <= MAX_PART_BYTES
    return zlib.compress(batches, 1)


def expand_part(payload: bytes) -> memoryview:
    stream = zlib.decompressobj()
    try:
        batches = stream.decompress(payload, MAX_PART_BYTES)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not stream.eof:
        raise ValueError("a checkpoint part is cut short or too large")
    return memoryview(batches)


def _bounded(data: memoryview, end: int) -> int:
    if end > len(data):
        raise ValueError("a batch runs past the end of its record")
    return end
