"""Packs: runs of file data, cut into blocks that are compressed, encrypted or both."""

import errno
import struct
import threading
from bisect import bisect_left, bisect_right
from itertools import accumulate
from typing import TYPE_CHECKING

from ..support.errors import os_error
from .tables import Row

if TYPE_CHECKING:
    from zstandard import ZstdCompressor

    from .keys import MasterKey

PACKED = -1
"""The inode whose extents hold the stored blocks of all packs."""
MAX_BLOCK_BYTES = 64 << 10
MAX_BLOCKS = 256
MAX_OFFSET = 1 << 62
TAG_BYTES = 16
COMPRESSIONS = ("none", "zstd")
_PURPOSE = b"ldpcfs pack"
_LENGTHS = struct.Struct("<II")
_NONCES = [index.to_bytes(12, "little") for index in range(MAX_BLOCKS)]
_LEVEL = 3
_MOST_SKIPPED = 32
_local = threading.local()


class Compressor:
    """In a long run of blocks that do not shrink it tries only a few, and so misses at most an
    eighth as many as the run had.
    """

    def __init__(self) -> None:
        self._zstd: ZstdCompressor | None = None
        self._run = self._to_skip = 0

    def skips(self, blocks: int) -> int:
        """How many of the next blocks are to be stored without trying."""
        count = min(blocks, self._to_skip)
        self._to_skip -= count
        self._run += count
        return count

    def shrink(self, block: memoryview) -> bytes | None:
        if self._zstd is None:
            import zstandard

            self._zstd = zstandard.ZstdCompressor(_LEVEL)
        shrunk = self._zstd.compress(block)
        if len(shrunk) < len(block):
            self._run = 0
            return shrunk
        self._run += 1
        self._to_skip = min(self._run // 8, _MOST_SKIPPED)
        return None


class Pack:
    """Block `i` has the bytes from `starts[i]` to `starts[i + 1]`, and is stored from `offsets[i]`
    to `offsets[i + 1]` of the inode `PACKED`. Both lists only grow.

    Extents have its `number` as their stripe. That is negative: -1 less the first offset.
    """

    def __init__(self, number: int, compression: int, salt: bytes, key: "MasterKey | None") -> None:
        self.number, self.compression, self.salt = number, compression, salt
        self.starts, self.offsets = [0], [~number]
        self._cipher = key.cipher(_PURPOSE, salt) if key else None
        self._tag_bytes = TAG_BYTES if key else 0
        self._lengths = bytearray()

    @classmethod
    def from_row(cls, row: Row, key: "MasterKey | None") -> "Pack | None":
        """None if it is malformed. Its lengths bound all that reading it allocates."""
        number, length, compression, salt, blocks = row
        if len(blocks) % _LENGTHS.size or len(blocks) > MAX_BLOCKS * _LENGTHS.size:
            return None
        pack, lengths = cls(number, compression, salt, key), list(_LENGTHS.iter_unpack(blocks))
        tag = pack._tag_bytes
        if not all(0 < stored - tag <= plain <= MAX_BLOCK_BYTES for plain, stored in lengths):
            return None
        pack.starts = list(accumulate((plain for plain, _ in lengths), initial=0))
        pack.offsets = list(accumulate((stored for _, stored in lengths), initial=~number))
        return pack if pack.length == length and 0 <= ~number < MAX_OFFSET else None

    def row(self) -> Row:
        """Of a pack that this process has written."""
        return self.number, self.length, self.compression, self.salt, bytes(self._lengths)

    @property
    def length(self) -> int:
        return self.starts[-1]

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    def blocks_under(self, position: int, length: int) -> range:
        return _under(self.starts, position, length)

    def blocks_stored_in(self, offset: int, length: int) -> range:
        return _under(self.offsets, offset, length)

    def is_verbatim(self, blocks: range) -> bool:
        """Whether they are stored just as they were written."""
        first, end = blocks.start, blocks.stop
        stored = self.offsets[end] - self.offsets[first]
        return not self._cipher and stored == self.starts[end] - self.starts[first]

    def encode(
        self, data: memoryview, size: int, compressor: Compressor | None, scratch: memoryview
    ) -> memoryview:
        """Add `data`, as blocks of `size` bytes. Its length must be a multiple of that. Returns
        what to store, which may be a view of `data` or of `scratch`.
        """
        pieces: list[tuple[memoryview, int]] = []
        done = 0
        while done < len(data):
            left = (len(data) - done) // size
            count = compressor.skips(left) if compressor else left
            piece = data[done : done + max(count, 1) * size]
            done += len(piece)
            if compressor and not count and (shrunk := compressor.shrink(piece)):
                piece = memoryview(shrunk)
            pieces.append((piece, max(count, 1)))
        first = self.count
        for piece, count in pieces:
            stored = len(piece) // count + self._tag_bytes
            self._lengths += _LENGTHS.pack(size, stored) * count
            self.starts += range(self.length + size, self.length + count * size + 1, size)
            self.offsets += range(end := self.offsets[-1] + stored, end + count * stored, stored)
        if not self._cipher:
            if self.is_verbatim(range(first, self.count)):
                return data
            return memoryview(b"".join([piece for piece, _ in pieces]))
        encrypt, at = self._cipher.encrypt_into, 0
        for piece, count in pieces:
            each = len(piece) // count
            for start in range(0, len(piece), each):
                target = scratch[at : (at := at + each + TAG_BYTES)]
                encrypt(_NONCES[first], piece[start : start + each], None, target)
                first += 1
        return scratch[:at]

    def decode(self, blocks: range, stored: memoryview, into: memoryview) -> None:
        """Whole blocks. Raises EIO, and leaves `into` of no use, unless each is as was written."""
        offsets, starts, low, begin = self.offsets, self.starts, 0, 0
        offset, start = offsets[blocks.start], starts[blocks.start]
        for index in blocks:
            block = stored[low : (low := offsets[index + 1] - offset)]
            target = into[begin : (begin := starts[index + 1] - start)]
            if (length := len(block) - self._tag_bytes) < len(target):
                if self._cipher:
                    block = self._decrypt(index, block, memoryview(bytearray(length)))
                _expand(block, target)
            elif self._cipher:
                self._decrypt(index, block, target)
            else:
                target[:] = block

    def _decrypt(self, index: int, block: memoryview, into: memoryview) -> memoryview:
        assert self._cipher
        try:
            self._cipher.decrypt_into(_NONCES[index], block, None, into)
        except Exception as error:
            from cryptography.exceptions import InvalidTag

            if not isinstance(error, InvalidTag):
                raise
            raise os_error(errno.EIO, "a block has been tampered with") from None
        return into


def _under(bounds: list[int], start: int, length: int) -> range:
    first, end = bisect_right(bounds, start) - 1, bisect_left(bounds, start + length)
    return range(max(first, 0), min(end, len(bounds) - 1))


def _expand(block: memoryview, into: memoryview) -> None:
    """As a stream, because zstd's one-shot call allocates whatever size the frame claims."""
    import zstandard

    if not hasattr(_local, "zstd"):
        _local.zstd = zstandard.ZstdDecompressor(max_window_size=MAX_BLOCK_BYTES)
    try:
        reader = _local.zstd.stream_reader(block)
        is_exact = reader.readinto(into) == len(into) and not reader.read(1)
    except zstandard.ZstdError:
        is_exact = False
    if not is_exact:
        raise os_error(errno.EIO, "a compressed block is malformed")
