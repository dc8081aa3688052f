"""Pools of 10 and 100 TiB, and of ten million files. Their metadata is real, and their backing
files are all there, but sparse: so the made-up files cannot be read.
"""

import os
import stat
import time

from benchmarks.common import Table, new_site, peak_mebibytes, seconds, seconds_to_read, write_file

from ldpcfs.database.stripes import SegmentRow
from ldpcfs.format import names
from ldpcfs.fs.inodes import ROOT
from ldpcfs.pool.pool import Pool
from ldpcfs.stripes.segment import MOST_STRIPES

_SEGMENTS_IN_A_FILE, _FILES, _FILES_IN_A_DIRECTORY, _SMALL_BYTES = 32, 10_000_000, 1000, 100


class Builder:
    """Puts into a pool the rows that writing would, and none of the data."""

    def __init__(self, site):
        self._site, self.pool = site, Pool.open([str(site.pool)], write=True)
        self._core, self._layout = self.pool.store._core, self.pool.store.stripes.current
        self._database, self._next = self._core.database, self._core.log.next_number
        self.segment_bytes = MOST_STRIPES * self._layout.capacity

    def add_segment(self):
        number, layout, width = self._next, self._layout, self._layout.width
        slots = bytes((column + number) % width for column in range(width))
        row = SegmentRow(number, layout.number, self.segment_bytes, number, 0, slots)
        self._database.stripes.put(row)
        self._next += MOST_STRIPES
        self._database.settings.set("next_stripe", self._next)
        for slot, size in zip(slots, layout.column_bytes, strict=True):
            path = f"{self._site.pool}/disk{slot}/{names.chunk(number)}"
            if number % (1 << 16) < MOST_STRIPES:
                os.makedirs(os.path.dirname(path), exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
            os.ftruncate(descriptor, MOST_STRIPES * size)
            os.close(descriptor)
        return number

    def add_large_files(self, total_bytes):
        length = _SEGMENTS_IN_A_FILE * self.segment_bytes
        for _ in range(-(-total_bytes // length)):
            with self.pool.store.transaction():
                name = b"large-%d" % self._next
                number = self.pool.tree.make(ROOT, name, stat.S_IFREG | 0o644, 0, 0)
                inode = self.pool.inodes.dirty[number] = self.pool.inodes.get(number)
                inode.size = inode.allocated = length
                for start in range(0, length, self.segment_bytes):
                    extent = start, self.segment_bytes, self.add_segment(), 0
                    self._database.extents.put((number, *extent))

    def add_small_files(self, count):
        store, namespace, position = self.pool.store, self._database.namespace, self.segment_bytes
        capacity, inodes = self._layout.capacity, self.pool.inodes
        for directory in range(count // _FILES_IN_A_DIRECTORY):
            with store.transaction():
                parent = self.pool.tree.make(ROOT, b"%d" % directory, stat.S_IFDIR | 0o755, 0, 0)
                for index in range(_FILES_IN_A_DIRECTORY):
                    if position + _SMALL_BYTES > self.segment_bytes:
                        segment, position = self.add_segment(), 0
                    inode = inodes.create(stat.S_IFREG | 0o644, 0, 0, 0, time.time_ns())
                    inode.size = inode.allocated = _SMALL_BYTES
                    namespace.put_entry(parent, b"file-%d" % index, inode.number, 8)
                    place = segment + position // capacity, position % capacity
                    self._database.extents.put((inode.number, 0, _SMALL_BYTES, *place))
                    position += _SMALL_BYTES
                inodes.flush()
                self._database.take_changes()  # The checkpoint will have them.

    def finish(self):
        """Its counts of usage know nothing of these rows, so it must not tidy up."""
        self._core.checkpoint()
        self.pool.store.membership.end_session()
        self.pool.abandon()
        os.sync()


def large_files(site):
    figures = {"`status`, unmounted, s": seconds(site.run, "status", site.pool)}
    figures["Mount, s"] = seconds(site.mount)
    time.sleep(30)  # A new mount compares every disk's files with the metadata.
    figures["`status`, mounted, s"] = seconds(site.run, "status", site.mnt)
    write_file(site.mnt / "real", 1024)
    seconds_to_read(site.mnt / "real", 1024)
    figures["Peak memory, MiB"] = peak_mebibytes(site.daemon)
    site.kill()
    figures["Mount after `kill -9`, s"] = seconds(site.mount)
    os.unlink(site.mnt / "real")
    site.unmount()
    return figures


def small_files(site):
    figures = {"Mount, s": seconds(site.mount)}
    assert len(os.listdir(site.mnt / "7")) == _FILES_IN_A_DIRECTORY
    figures["`status`, mounted, s"] = seconds(site.run, "status", site.mnt)
    figures["Peak memory, MiB"] = peak_mebibytes(site.daemon)
    return figures | {"Unmount, s": seconds(site.unmount)}


def measure(place, rounds):
    table = Table()
    with new_site(place) as site:
        site.create()
        for more, column in (10, "10 TiB"), (90, "100 TiB"):
            builder = Builder(site)
            builder.add_large_files(more << 40)
            builder.finish()
            for _ in range(rounds):
                for row, value in large_files(site).items():
                    table.add(row, column, value)
    table.show()
    table, column = Table(), f"{_FILES:,} files"
    with new_site(place) as site:
        builder = Builder(site.create())
        builder.add_small_files(_FILES)
        builder.finish()
        table.add("Mount with no cache, s", column, seconds(site.mount))
        site.unmount()
        for _ in range(rounds):
            for row, value in small_files(site).items():
                table.add(row, column, value)
    print()
    table.show()
