"""A reader for healthy pools, written from docs/format.md alone. It shares no code with ldpcfs."""

import json
import stat
import struct
import zlib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64_intdigest as digest_of

from harness.second_decoder import master_key, private_batches, unpack
from harness.second_snapshots import current_tables, snapshots_in, tables_of

BLOCK = 4096
PIECE = 4056
# For each table: its name, how many columns are its key, and its columns ("*" marks bytes).
TABLES = [
    ("settings", 1, "name* value"),
    ("sessions", 1, "first_sequence session"),
    ("members", 1, "slot id* flags errors"),
    ("codes", 1, "code description*"),
    ("stripes", 1, "stripe code length salt incomplete slots*"),
    ("damage", 1, "stripe cells*"),
    ("tails", 2, "stripe position code data*"),
    ("extents", 2, "inode start length stripe position"),
    (
        "inodes",
        1,
        "inode mode uid gid links size allocated device attribute_bytes atime mtime ctime",
    ),
    ("entries", 2, "parent name* inode type"),
    ("attributes", 2, "inode name* value*"),
    ("flaws", 1, "stripe incomplete"),
    ("holes", 1, "segment stripes"),
]
TABLES = dict(enumerate(TABLES)) | {
    13: ("snapshots", 1, "snapshot created next_inode period name*"),
    14: ("retained_inodes", 2, TABLES[8][2].replace("inode", "inode snapshot present")),
    15: ("retained_entries", 3, "parent name* snapshot present inode type"),
    16: ("retained_attributes", 3, "inode name* snapshot present value*"),
    17: ("retained_extents", 3, "inode snapshot start length stripe position"),
    20: ("packs", 1, "pack length compression salt* blocks*"),
    21: ("waste", 1, "pack wasted held"),
    22: ("envelopes", 3, "kind number position data*"),
}
RANGED = {"tails", "extents"}


class FormatError(Exception):
    """The pool is not healthy, or not what the document describes."""


class Entry(NamedTuple):
    mode: int
    content: bytes | None  # A file's bytes or a link's target.
    attributes: dict[bytes, bytes]


class Frame(NamedTuple):
    epoch: int
    session: int
    previous: int
    anchor_session: int
    anchor_sequence: int
    start: int
    first_part: int
    part_count: int


def records(contents, kind, seed):
    """Map (number, digest) to the payload of each whole record in some files' contents."""
    pieces = defaultdict(dict)
    for content in contents:
        for offset in range(0, len(content) - BLOCK + 1, BLOCK):
            block = content[offset : offset + BLOCK]
            checksum, found, number, digest, length, index = struct.unpack_from("<Q8sQQII", block)
            if found == kind and checksum == digest_of(block[8:], seed):
                pieces[number, digest, length][index] = block[40:]
    whole = {}
    for (number, digest, length), found in pieces.items():
        payload = b"".join(found.get(index, b"") for index in range(piece_count(length)))[:length]
        if digest_of(payload) == digest:
            whole[number, digest] = payload
    return whole


def piece_count(length):
    return max(1, -(-length // PIECE))


def contents_of(disks, pattern):
    return (path.read_bytes() for disk in disks for path in disk.glob(pattern))


def apply_batches(tables, data):
    offset = 0
    while offset < len(data):
        number, deletes, count = struct.unpack_from("<BBI", data, offset)
        name, keys, names = TABLES[number]
        columns = names.split()
        if deletes:
            columns = ["a", "low", "high"] if name in RANGED else columns[:keys]
        fixed = struct.Struct("<" + "".join("I" if "*" in column else "q" for column in columns))
        offset += 6
        rows = [list(row) for row in fixed.iter_unpack(data[offset : offset + count * fixed.size])]
        offset += count * fixed.size
        for index in (index for index, column in enumerate(columns) if "*" in column):
            for row in rows:
                row[index], offset = data[offset : offset + row[index]], offset + row[index]
        table = tables[name]
        for row in rows:
            if not deletes:
                table[tuple(row[:keys])] = dict(
                    zip(names.replace("*", "").split(), row, strict=True)
                )
            elif name in RANGED:
                for key in [key for key in table if key[0] == row[0] and row[1] <= key[1] < row[2]]:
                    del table[key]
            else:
                table.pop(tuple(row), None)


def load_tables(disks, seed):
    frames = records(contents_of(disks, "meta/journal-*"), b"LDPCFS:J", seed)
    headers = {key: Frame(*struct.unpack_from("<8Q", payload)) for key, payload in frames.items()}
    chain = [max(headers, key=lambda key: (headers[key].epoch, key[0]))]
    head = headers[chain[0]]
    while chain[-1][0] > head.start:
        chain.append((chain[-1][0] - 1, headers[chain[-1]].previous))
    found = records(contents_of(disks, "meta/checkpoint-*"), b"LDPCFS:C", seed)
    parts = {number: payload for (number, _), payload in found.items()}
    tables = defaultdict(dict)
    for part in range(head.first_part, head.first_part + head.part_count):
        apply_batches(tables, zlib.decompress(parts[part]))
    for key in reversed(chain):
        apply_batches(tables, frames[key][64:])
    return tables


def peel(cells, checks):
    """Solve, in place, each check that has one unknown cell, until none has."""
    known = -1
    while known != len(cells):
        known = len(cells)
        for check in checks:
            unknown = [cell for cell in check if cell not in cells]
            if len(unknown) == 1:
                value = 0
                for cell in check:
                    value ^= int.from_bytes(cells.get(cell, b""), "little")
                cells[unknown[0]] = value.to_bytes(BLOCK, "little")


class Reader:
    def __init__(self, directory, passphrase=None):
        self.disks, self.features, newest = {}, set(), {"revision": -1}
        for disk in {path.parent for path in Path(directory).glob("*/label.[01]")}:
            labels = records(contents_of([disk], "label.[01]"), b"LDPCFS:L", 0)
            label = json.loads(labels[max(labels)])
            newest = max(newest, label, key=lambda it: it["revision"])
            self.features |= set(label["features"])
            if label["version"] not in (1, 2) or self.features - {"acl", "zstd", "encryption"}:
                raise FormatError(f"{disk} has an unknown format")
            self.disks[bytes.fromhex(label["disk"])] = disk
            self.seed = digest_of(bytes.fromhex(label["pool"]))
        self.tables = load_tables(self.disks.values(), self.seed)
        self.payloads, self.master = {}, None
        if "encryption" in self.features:
            self.master = master_key(newest, passphrase)
            for batches in private_batches(self.master, self.tables["envelopes"]):
                apply_batches(self.tables, batches)

    def rows(self, table, first_key):
        return [row for key, row in sorted(self.tables[table].items()) if key[0] == first_key]

    def code_of(self, row):
        return json.loads(zlib.decompress(self.tables["codes"][row["code"],]["description"]))

    def log_bytes(self, stripe, position, length):
        if stripe < 0:
            pack = self.tables["packs"][stripe,]
            return unpack(self.master, pack, self.stored_bytes, position, length)
        if any(key[0] == stripe for key in self.tables["tails"]):
            return bytes(self.tail(stripe)[position:][:length])
        row = self.tables["stripes"][max(key for key in self.tables["stripes"] if key <= (stripe,))]
        capacity = self.code_of(row)["data_cells"] * BLOCK
        first, skip = divmod(position, capacity)
        count = -(-(skip + length) // capacity)
        numbers = range(stripe + first, stripe + first + count)
        return b"".join(self.payload(row, number) for number in numbers)[skip:][:length]

    def stored_bytes(self, offset, length):
        content = b""
        for row in self.rows("extents", -1):
            low, high = (
                max(row["start"], offset),
                min(row["start"] + row["length"], offset + length),
            )
            if low < high:
                content += self.log_bytes(
                    row["stripe"], row["position"] + low - row["start"], high - low
                )
        return content

    def payload(self, row, stripe):
        if stripe not in self.payloads:
            self.payloads[stripe] = self.decode(row, stripe)
        return self.payloads[stripe]

    def tail(self, stripe):
        payload = bytearray()
        for row in self.rows("tails", stripe):
            payload = payload.ljust(row["position"], b"\0")
            payload[row["position"] : row["position"] + len(row["data"])] = row["data"]
        return payload

    def decode(self, row, stripe):
        segment, code = row["stripe"], self.code_of(row)
        capacity = code["data_cells"] * BLOCK
        length = min(row["length"] - (stripe - segment) * capacity, capacity)
        fan = (
            f"{segment >> 8 & 0xFFF:03x}" if segment < 1 << 40 else f"{segment >> 16 & 0xFFFF:04x}"
        )
        seed = digest_of(struct.pack("<qq", stripe, row["salt"]), self.seed) >> 2
        band_count = max(1, len(code["columns"]) // max(8, code["tolerates"] + 1))
        column_of = {cell: index for index, cells in enumerate(code["columns"]) for cell in cells}
        bands = defaultdict(list)
        for cell in range(code["cells"]):
            bands[column_of.get(cell, cell) % band_count].append(cell)
        used = -(-length // BLOCK)
        cells = dict.fromkeys(range(used, code["data_cells"]), bytes(BLOCK))
        checksums = {}
        for index, column in enumerate(code["columns"]):
            disk = self.disks[self.tables["members"][row["slots"][index],]["id"]]
            band = bands[index % band_count]
            pieces = piece_count(8 * len(band))
            first = (pieces + -(-pieces // 16)) * BLOCK
            size = first + BLOCK * len(column)
            with open(disk / f"chunks/{fan}/{segment:016x}", "rb") as file:
                file.seek((stripe - segment) * size)
                chunk = file.read(size)
            (payload,) = records([chunk[:first]], b"LDPCFS:S", seed).values()
            checksums.update(zip(band, struct.unpack(f"<{len(band)}Q", payload), strict=True))
            for cell, offset in zip(column, range(first, len(chunk), BLOCK), strict=False):
                cells[cell] = chunk[offset : offset + BLOCK]
        peel(cells, code["checks"])
        for cell, content in cells.items():
            if digest_of(content, seed + cell) != checksums[cell]:
                raise FormatError(f"cell {cell} of stripe {stripe} has a wrong checksum")
        return b"".join(cells[cell] for cell in range(used))[:length]

    def content(self, inode):
        if stat.S_ISLNK(inode["mode"]):
            return self.tables["attributes"][inode["inode"], b""]["value"]
        if not stat.S_ISREG(inode["mode"]):
            return None
        content = bytearray(inode["size"])
        for extent in self.rows("extents", inode["inode"]):
            start, length, position = extent["start"], extent["length"], extent["position"]
            content[start : start + length] = self.log_bytes(extent["stripe"], position, length)
        return bytes(content)

    def walk(self, parent, prefix):
        for entry in self.rows("entries", parent):
            inode = self.tables["inodes"][entry["inode"],]
            path = prefix + b"/" + entry["name"]
            rows = self.rows("attributes", entry["inode"])
            attributes = {row["name"]: row["value"] for row in rows if row["name"]}
            yield path, Entry(inode["mode"], self.content(inode), attributes)
            if stat.S_ISDIR(inode["mode"]):
                yield from self.walk(entry["inode"], path)


def read_pool(directory, passphrase=None, snapshot=None) -> dict[bytes, Entry]:
    """Every path, such as b"/a/b", in the pool whose disks are the children of `directory`."""
    reader = Reader(directory, passphrase)
    if snapshot is None:
        reader.tables = current_tables(reader.tables)
    else:
        reader.tables = tables_of(reader.tables, snapshots_in(reader.tables)[snapshot])
    return dict(reader.walk(1, b""))
