"""Keys, envelopes and packs for the second reader, written from docs/format.md alone."""

import struct
import zlib
from collections import defaultdict

import zstandard
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.keywrap import aes_key_unwrap


def master_key(label, passphrase):
    memory, passes, lanes, salt, wrapped = struct.unpack("<III32s40s", bytes.fromhex(label["key"]))
    argon = Argon2id(salt=salt, length=32, iterations=passes, lanes=lanes, memory_cost=memory)
    return aes_key_unwrap(argon.derive(passphrase), wrapped)


def derived(master, salt, info):
    return AESGCM(HKDF(algorithm=SHA256(), length=32, salt=salt, info=info).derive(master))


def private_batches(master, rows):
    """The batches in the rows of `envelopes`, in the order in which they apply."""
    envelopes = defaultdict(bytes)
    for (kind, number, _), row in sorted(rows.items()):
        envelopes[kind, number] += row["data"]
    last_tags = [bytes(16), bytes(16)]
    for (kind, number), data in envelopes.items():
        cipher = derived(master, data[:32], b"ldpcfs envelope")
        content = cipher.decrypt(bytes(12), data[32:], struct.pack("<qq", kind, number))
        previous, base, batches = content[:16], content[16:32], content[32:]
        if previous != last_tags[kind]:
            raise ValueError(f"envelope {number} does not follow the one before it")
        last_tags[kind] = data[-16:]
        if kind == 0:
            last_tags[1] = base
        yield batches if kind else zlib.decompress(batches)
    if kind != 1 or base != last_tags[0]:
        raise ValueError("the last commit does not build on the checkpoint")


def unpack(master, pack, stored_bytes, position, length):
    """A range of a pack. `stored_bytes` reads from inode -1, given an offset and a length."""
    start, offset, content = 0, -1 - pack["pack"], b""
    for index, (plain, stored) in enumerate(struct.iter_unpack("<II", pack["blocks"])):
        if start < position + length and position < start + plain:
            block = stored_bytes(offset, stored)
            if master:
                cipher = derived(master, pack["salt"], b"ldpcfs pack")
                block = cipher.decrypt(index.to_bytes(12, "little"), block, None)
            if len(block) < plain:
                block = zstandard.decompress(block)
            content += block[max(position - start, 0) : position + length - start]
        start, offset = start + plain, offset + stored
    return content
