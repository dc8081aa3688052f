"""A fuzz target for everything that parses bytes from a disk or a socket.

The first byte picks a parser. Payloads are fed past their checksums, as if someone had forged
those. Any exception that escapes `feed` is a fault.
"""

import contextlib
import zlib

from harness.pools import tiny_code
from ldpcfs.codecs.code import Code
from ldpcfs.control.protocol import Request, parse_request
from ldpcfs.database.database import Database
from ldpcfs.format import frames, labels, records, tables
from ldpcfs.journal.history import chain_to
from ldpcfs.support.errors import PoolError


def _blocks(data):
    collector = records.Collector(records.Kind.FRAME, 0)
    body = (records.Kind.FRAME + data).ljust(4088, b"\0")[:4088]
    collector.add(records.xxh3_64_intdigest(body).to_bytes(8, "little") + body + data)
    list(collector.records())


def _label(data):
    with contextlib.suppress(labels.UnsupportedFormat):
        labels.read_label([records.seal(records.Kind.LABEL, 0, 1, data)])


def _owner(data):
    labels.read_owner(records.seal(records.Kind.OWNER, 0, 0, data))


def _batches(data):
    with contextlib.closing(Database()) as database, contextlib.suppress(ValueError):
        database.replay(memoryview(data))


def _frame(data):
    if frame := frames.parse_frame(records.identify(2, data), data):
        chain_to(frame, {frame.previous: frame})
        _batches(frame.changes)


def _checkpoint(data):
    with contextlib.suppress(ValueError):
        _batches(tables.expand_part(data))


def _code(data):
    with contextlib.suppress(ValueError):
        Code.from_bytes(zlib.compress(data))


def _request(data):
    with contextlib.suppress(PoolError):
        parse_request(data)


PARSERS = [_blocks, _label, _owner, _batches, _frame, _checkpoint, _code, _request]


def feed(data):
    if data:
        PARSERS[data[0] % len(PARSERS)](data[1:])


def samples():
    """A valid input for each parser."""
    label = labels.Label("a" * 32, "b" * 32, 1, (1, 1), (labels.Whereabouts("b" * 32, "/d", "/"),))
    batches = (
        tables.encode_batch(tables.ATTRIBUTES, False, [(1, b"user.a", b"value"), (2, b"", b"x")])
        + tables.encode_batch(tables.EXTENTS, True, [(1, 0, 9)])
        + tables.encode_batch(tables.INODES, False, [tuple(range(12))])
    )
    payloads = [
        records.seal(records.Kind.FRAME, 0, 1, b"x")[16:60],
        label.to_file()[40:4096].rstrip(b"\0"),
        labels.Owner(1, "host", "/mnt", "/socket").to_file()[40:4096].rstrip(b"\0"),
        batches,
        frames.next_frame(None, 1, 1, frames.Checkpoint(1, 0, 0), batches).payload,
        tables.compress_part(batches),
        zlib.decompress(tiny_code("raid6").to_bytes()),
        Request("repair", {"missing_only": True, "replace": {"/a": "/b"}}).to_line(),
    ]
    return [bytes([number]) + payload for number, payload in enumerate(payloads)]
