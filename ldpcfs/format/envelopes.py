"""Envelopes: the encrypted changes to those rows that only a holder of the key may see or make.

Each commit has one, and each checkpoint some. They are linked by their tags, so that none can be
left out, moved or taken from another history. To a process without the key they are rows like any
other, which it carries into its own checkpoints.
"""

import secrets
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cryptography.exceptions import InvalidTag

from ..support.errors import TAMPERED, PoolError
from .keys import SALT_BYTES, MasterKey
from .packs import TAG_BYTES
from .tables import ENVELOPES, Row, compress_part, encode_batch, expand_part

_OF_CHECKPOINT, _OF_COMMIT = 0, 1
_NO_TAG = bytes(TAG_BYTES)
_LINKS = struct.Struct(f"<{TAG_BYTES}s{TAG_BYTES}s")
_NAME = struct.Struct("<qq")
_PURPOSE = b"ldpcfs envelope"
_NONCE = bytes(12)
"""Each envelope has a key of its own."""
_ROW_BYTES = 256 << 10


class Link(NamedTuple):
    """How many envelopes a chain has, and the tag of the last."""

    number: int = 0
    tag: bytes = _NO_TAG


class Chain:
    """Writes the envelopes of commits, or of one checkpoint. Each names the one before it, and a
    `base`: for a commit the end of the checkpoint that it builds on, and for a checkpoint the
    commit after which its scan began.
    """

    def __init__(self, key: MasterKey, kind: int, last: Link, base: bytes) -> None:
        self._key, self._kind, self.last, self.base = key, kind, last, base

    @classmethod
    def of_new_pool(cls, key: MasterKey) -> "Chain":
        return cls(key, _OF_COMMIT, Link(), _NO_TAG)

    def for_checkpoint(self) -> "Chain":
        return Chain(self._key, _OF_CHECKPOINT, Link(), self.last.tag)

    def enclose(self, batches: bytes) -> bytes:
        """Returns a batch of rows that hold the next envelope."""
        name, salt = (self._kind, self.last.number + 1), secrets.token_bytes(SALT_BYTES)
        content = compress_part(batches) if self._kind == _OF_CHECKPOINT else batches
        content = _LINKS.pack(self.last.tag, self.base) + content
        data = salt + self._key.cipher(_PURPOSE, salt).encrypt(_NONCE, content, _NAME.pack(*name))
        self.last = Link(name[1], data[-TAG_BYTES:])
        starts = range(0, len(data), _ROW_BYTES)
        return encode_batch(
            ENVELOPES, False, [(*name, at, data[at : at + _ROW_BYTES]) for at in starts]
        )


class Opener:
    """Takes the rows of envelopes in the order in which they are stored, and gives back the batches
    in them. Those mean nothing until `finish` has returned. Raises PoolError.
    """

    def __init__(self, key: MasterKey) -> None:
        self._key = key
        self._name, self._pieces = (0, 0), list[bytes]()
        self._checkpoint = self._commit = Link()
        self._base: bytes | None = None

    def add(self, rows: Iterable[Row]) -> Iterator[memoryview]:
        for kind, number, _, piece in rows:
            if (kind, number) != self._name:
                yield from self.rest()
                self._name = kind, number
            self._pieces.append(piece)

    def rest(self) -> Iterator[memoryview]:
        if not self._pieces:
            return
        data, self._pieces = memoryview(b"".join(self._pieces)), []
        cipher = self._key.cipher(_PURPOSE, bytes(data[:SALT_BYTES]))
        try:
            content = cipher.decrypt(_NONCE, data[SALT_BYTES:], _NAME.pack(*self._name))
        except InvalidTag:
            raise PoolError(TAMPERED) from None
        (kind, number), (previous, base) = self._name, _LINKS.unpack_from(content)
        link = Link(number, bytes(data[-TAG_BYTES:]))
        if kind == _OF_COMMIT and previous == self._commit.tag:
            self._commit, self._base = link, base
            yield memoryview(content)[_LINKS.size :]
        elif kind == _OF_CHECKPOINT and previous == self._checkpoint.tag and self._base is None:
            self._checkpoint, self._commit = link, Link(0, base)
            yield expand_part(content[_LINKS.size :])
        else:
            raise PoolError(TAMPERED)

    def finish(self) -> Chain:
        """After `rest`. A checkpoint is exact only from the commit that adopts it."""
        if self._base != self._checkpoint.tag:
            raise PoolError(TAMPERED)
        return Chain(self._key, _OF_COMMIT, self._commit, self._checkpoint.tag)
