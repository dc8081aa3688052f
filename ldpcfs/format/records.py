"""Records: byte strings cut into self-checking 4 KiB blocks, with one XOR block for every 16.

Everything on a disk except a cell is part of a record. Copies are merged block by block, and a
block that is bad in every copy is rebuilt from its group.
"""

import struct
from collections.abc import Iterable, Iterator
from enum import Enum
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

BLOCK_BYTES = 4096
_CHECKSUM = struct.Struct("<Q")
_HEADER = struct.Struct("<8sQQII")  # kind, number, digest, length, index
_PAYLOAD_START = _CHECKSUM.size + _HEADER.size
PAYLOAD_BYTES = BLOCK_BYTES - _PAYLOAD_START
_GROUP = 16


class Kind(bytes, Enum):
    LABEL = b"LDPCFS:L"
    OWNER = b"LDPCFS:O"
    FRAME = b"LDPCFS:J"
    CHECKPOINT = b"LDPCFS:C"
    FINDINGS = b"LDPCFS:F"
    CHECKSUMS = b"LDPCFS:S"


class Identity(NamedTuple):
    number: int
    digest: int
    length: int


def identify(number: int, payload: bytes) -> Identity:
    return Identity(number, xxh3_64_intdigest(payload), len(payload))


def count_blocks(length: int) -> int:
    """How many blocks a record of `length` bytes takes, XOR blocks included."""
    pieces = _count_pieces(length)
    return pieces + -(-pieces // _GROUP)


def seal(kind: Kind, seed: int, number: int, payload: bytes) -> bytes:
    pieces = [
        payload[start : start + PAYLOAD_BYTES].ljust(PAYLOAD_BYTES, b"\0")
        for start in range(0, len(payload) or 1, PAYLOAD_BYTES)
    ]
    pieces += [_xor(pieces[start : start + _GROUP]) for start in range(0, len(pieces), _GROUP)]
    identity = identify(number, payload)
    parts = []
    for index, piece in enumerate(pieces):
        body = _HEADER.pack(kind, *identity, index) + piece
        parts += [_CHECKSUM.pack(xxh3_64_intdigest(body, seed)), body]
    return b"".join(parts)


class Collector:
    """Gathers the good blocks of records of one kind from any number of damaged copies."""

    def __init__(self, kind: Kind, seed: int) -> None:
        self._kind, self._seed = kind.value, seed
        self._pieces: dict[Identity, dict[int, bytes]] = {}

    def add(self, data: bytes | memoryview) -> list[tuple[int, Identity, int]]:
        """Returns the offset, record and index of each good block in `data`."""
        found = []
        view = memoryview(data)
        for offset in range(0, len(view) - BLOCK_BYTES + 1, BLOCK_BYTES):
            body = view[offset + _CHECKSUM.size : offset + BLOCK_BYTES]
            kind, number, digest, length, index = _HEADER.unpack_from(body)
            if kind != self._kind or index >= count_blocks(length):
                continue
            if _CHECKSUM.unpack_from(view, offset)[0] != xxh3_64_intdigest(body, self._seed):
                continue
            identity = Identity(number, digest, length)
            pieces = self._pieces.setdefault(identity, {})
            if index not in pieces:
                pieces[index] = bytes(body[_HEADER.size :])
            found.append((offset, identity, index))
        return found

    def records(self) -> Iterator[tuple[Identity, bytes]]:
        """Every record that can be put together."""
        for identity in list(self._pieces):
            if (payload := self._assemble(identity)) is not None:
                yield identity, payload

    def find(self, number: int) -> bytes | None:
        return next((payload for found, payload in self.records() if found.number == number), None)

    def _assemble(self, identity: Identity) -> bytes | None:
        pieces, count = self._pieces[identity], _count_pieces(identity.length)
        if len(pieces) < count:
            return None
        for index in range(count):
            if index not in pieces:
                group = index // _GROUP
                others = {count + group, *range(group * _GROUP, min((group + 1) * _GROUP, count))}
                others.remove(index)
                if not others <= pieces.keys():
                    return None
                pieces[index] = _xor(pieces[other] for other in others)
        payload = b"".join([pieces[index] for index in range(count)])[: identity.length]
        return payload if xxh3_64_intdigest(payload) == identity.digest else None


def differing_blocks(expected: bytes, found: bytes) -> list[tuple[int, bytes]]:
    """The writes that turn `found` into `expected` without touching a block that is right."""
    if expected == found:
        return []
    return [
        (offset, block)
        for offset in range(0, len(expected), BLOCK_BYTES)
        if (block := expected[offset : offset + BLOCK_BYTES])
        != found[offset : offset + BLOCK_BYTES]
    ]


def _count_pieces(length: int) -> int:
    return -(-length // PAYLOAD_BYTES) or 1


def _xor(pieces: Iterable[bytes]) -> bytes:
    import numpy as np  # Commands that only read labels start faster without it.

    lanes = np.frombuffer(b"".join(pieces), np.uint64).reshape(-1, PAYLOAD_BYTES // 8)
    return bytes(np.bitwise_xor.reduce(lanes).tobytes())
