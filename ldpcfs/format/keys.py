"""The master key of an encrypted pool, as labels hold it, and the keys that are derived from it."""

import secrets
import struct
from typing import NamedTuple

from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..support.errors import PoolError

SALT_BYTES = 32
_KEY_BYTES = 32
_WRAPPED = struct.Struct(f"<3I{SALT_BYTES}s{_KEY_BYTES + 8}s")
_MALFORMED = "the key in the pool's labels is malformed"


class Cost(NamedTuple):
    """Of one guess at the passphrase: Argon2id's parameters."""

    memory_kib: int
    passes: int
    lanes: int


COST = Cost(64 << 10, 3, 4)
_HIGHEST_COST = Cost(1 << 20, 16, 16)


class MasterKey:
    """It encrypts nothing itself, and never changes."""

    def __init__(self, material: bytes | None = None) -> None:
        self._material = material or secrets.token_bytes(_KEY_BYTES)

    @classmethod
    def unwrap(cls, wrapped: bytes, passphrase: bytes) -> "MasterKey":
        if len(wrapped) != _WRAPPED.size:
            raise PoolError(_MALFORMED)
        *numbers, salt, content = _WRAPPED.unpack(wrapped)
        cost = Cost(*numbers)
        bounded = all(0 < it <= most for it, most in zip(cost, _HIGHEST_COST, strict=True))
        if not bounded or cost.memory_kib < 8 * cost.lanes:
            raise PoolError(_MALFORMED)
        try:
            return cls(keywrap.aes_key_unwrap(_stretch(passphrase, salt, cost), content))
        except keywrap.InvalidUnwrap:
            raise PoolError("the passphrase or key file is wrong for this pool") from None

    def wrap(self, passphrase: bytes) -> bytes:
        if not passphrase:
            raise PoolError("the passphrase is empty")
        salt = secrets.token_bytes(SALT_BYTES)
        content = keywrap.aes_key_wrap(_stretch(passphrase, salt, COST), self._material)
        return _WRAPPED.pack(*COST, salt, content)

    def cipher(self, purpose: bytes, salt: bytes) -> AESGCM:
        """Each salt is random and used by one process, so neither a crash nor a copy of the pool
        can make a nonce repeat under one key.
        """
        return AESGCM(HKDF(SHA256(), _KEY_BYTES, salt, purpose).derive(self._material))


def _stretch(passphrase: bytes, salt: bytes, cost: Cost) -> bytes:
    memory, passes, lanes = cost
    function = Argon2id(
        salt=salt, length=_KEY_BYTES, iterations=passes, lanes=lanes, memory_cost=memory
    )
    try:
        return function.derive(passphrase)
    except MemoryError:
        raise PoolError(f"unlocking the pool needs {memory >> 10} MiB of free memory") from None
