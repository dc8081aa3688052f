"""Writing packs, through which a pool that compresses or encrypts puts all file data in the log.

The layers below see only their stored blocks, as the extents of one hidden file. So sealing,
compaction and repair need no key. The caller holds the store's lock.
"""

import errno
import secrets
from typing import NamedTuple

from ..database.database import Database
from ..format.packs import MAX_BLOCK_BYTES, MAX_BLOCKS, PACKED, TAG_BYTES, Compressor, Pack
from ..support.cache import Cache
from ..support.errors import os_error
from .catalog import Catalog
from .extents import Extents
from .log import Log

_COMPRESSION = "compression"
_CACHED = 128
_SALT_BYTES = 32
_BLOCKS_AT_ONCE = 16
_BLOCKS_PER_STRIPE = 8
"""At least, so that a block that was kept back always finds room in the log's reserve."""


class Packed(NamedTuple):
    """A pack as a reader found it: its blocks up to `length`, and then these bytes."""

    pack: Pack
    length: int
    rest: bytes


class Packs:
    """Small writes gather until they fill a block, or until the next commit.

    No process adds to another's pack, so no block's nonce is used twice.
    """

    def __init__(self, database: Database, catalog: Catalog, log: Log) -> None:
        self._database, self._catalog, self._log = database, catalog, log
        self._rows, self._key = database.packs, database.key
        self.hidden = Extents(database.extents, catalog.touched)
        self._cache: Cache[int, Pack | None] = Cache(_CACHED, self._load)
        self._open: Pack | None = None
        self._gathered, self._saved_blocks = bytearray(), 0
        self._scratch = memoryview(b"")
        self._next_offset = self._first_unused()
        self._configure()

    @property
    def may_exist(self) -> bool:
        return bool(self._next_offset or self._open)

    def set_compression(self, compression: int) -> None:
        """For what is written from now on."""
        self.close()
        self._database.settings.set(_COMPRESSION, compression)
        self._configure()

    def room_for(self, length: int) -> int:
        """The most that the log may have to take, if this much more is written."""
        if not self.are_used:
            return length
        length += len(self._gathered)
        return length + (length // self._block_bytes() + 3) * TAG_BYTES

    def append(self, data: memoryview) -> tuple[int, int, int]:
        """As `Log.append`, with a pack in the place of the stripe."""
        size, gathered = self._block_bytes(), self._gathered
        if len(gathered) >= size or (gathered and len(data) >= 2 * size):
            self._store_gathered()  # A large write is then not copied, and its blocks are aligned.
        pack = self._open or self._start()
        position = pack.length + len(gathered)
        if gathered or len(data) < size:
            data = data[: size - len(gathered)]
            gathered += data
        else:
            count = min(len(data) // size, _BLOCKS_AT_ONCE, MAX_BLOCKS - pack.count)
            data = data[: count * size]
            self._store(pack, data, size)
        return len(data), pack.number, position

    def flush(self) -> None:
        """Put all that has been written into the log, and the open pack's row into its table."""
        self._store_gathered()
        if self._open and self._open.count > self._saved_blocks:
            self._rows.put(self._open.row())
            self._saved_blocks = self._open.count

    def close(self, only: int | None = None) -> None:
        """No more is added to the open pack."""
        if self._open and only in (None, self._open.number):
            self.flush()
            self._open = None

    def is_open(self, number: int) -> bool:
        return self._open is not None and self._open.number == number

    def get(self, number: int) -> Pack | None:
        return self._open if self.is_open(number) else self._cache[number]

    def locate(self, number: int, position: int, length: int) -> Packed:
        if (pack := self.get(number)) and position >= 0:
            beyond = position + length - pack.length
            if beyond <= 0:
                return Packed(pack, pack.length, b"")
            if pack is self._open and beyond <= len(self._gathered):
                return Packed(pack, pack.length, bytes(self._gathered[:beyond]))
        raise os_error(errno.EIO, f"an extent points outside pack {number}")

    def unsaved(self) -> dict[int, int]:
        """The length so far of the open pack, which its row may not have."""
        return {self._open.number: self._open.length + len(self._gathered)} if self._open else {}

    def free(self, pack: Pack, blocks: range) -> None:
        """Nothing points into these any more."""
        self.hidden.punch(PACKED, pack.offsets[blocks.start], pack.offsets[blocks.stop])
        if len(blocks) == pack.count:
            self.close(pack.number)
            self._rows.remove(pack.number)
            self._cache.drop(pack.number)

    def _configure(self) -> None:
        self.compression = int(bool(self._database.settings.get(_COMPRESSION)))
        self._compressor = Compressor() if self.compression else None
        self.are_used = bool(self._key or self.compression)
        """For new data."""

    def _block_bytes(self) -> int:
        return min(self._catalog.current.capacity // _BLOCKS_PER_STRIPE, MAX_BLOCK_BYTES)

    def _first_unused(self) -> int:
        """An extent whose pack was lost must never come to point at another file's bytes."""
        if (number := self._rows.latest()) is None:
            return 0
        pack = self._load(number)
        return (
            pack.offsets[-1] if pack and pack.count else ~number + MAX_BLOCKS * 2 * MAX_BLOCK_BYTES
        )

    def _load(self, number: int) -> Pack | None:
        return Pack.from_row(row, self._key) if (row := self._rows.find(number)) else None

    def _start(self) -> Pack:
        salt = secrets.token_bytes(_SALT_BYTES) if self._key else b""
        if self._key and not self._scratch:
            self._scratch = memoryview(bytearray(_BLOCKS_AT_ONCE * (MAX_BLOCK_BYTES + TAG_BYTES)))
        self._open = pack = Pack(~self._next_offset, self.compression, salt, self._key)
        self._saved_blocks = 0
        self._cache.drop(pack.number)
        return pack

    def _store_gathered(self) -> None:
        if self._open and self._gathered:
            block = bytes(self._gathered)
            self._gathered.clear()
            self._store(self._open, memoryview(block), len(block))

    def _store(self, pack: Pack, data: memoryview, size: int) -> None:
        stored = pack.encode(data, size, self._compressor, self._scratch)
        while stored:
            length, stripe, position = self._log.append(stored)
            self.hidden.assign(PACKED, (self._next_offset, length, stripe, position), True)
            self._next_offset, stored = self._next_offset + length, stored[length:]
        if pack.count == MAX_BLOCKS:
            self.close()
