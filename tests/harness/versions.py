"""Random changes to a pool, its snapshots and its shared copies, beside what each must show."""

import contextlib
import stat

from harness.pools import job, read, write
from ldpcfs.fs.inodes import ROOT
from ldpcfs.fs.tree import EXCHANGE

_NAMES = [b"/a", b"/b", b"/c", b"/d", b"/d/a", b"/d/b", b"/d/e", b"/d/e/a"]


def everything(files, directory=ROOT, prefix=b""):
    """For each path: its inode without the access time, its attributes, and its content."""
    found = {}
    for name, number, kind in files.tree.list(directory, b"", -1):
        path, it = prefix + b"/" + name, files.nodes.get(number)
        assert files.tree.resolve(path) == number and kind == it.mode >> 12
        attributes = {
            key: files.attributes.get(number, key) for key in files.attributes.names(number)
        }
        content = None
        if stat.S_ISDIR(it.mode):
            found |= everything(files, number, path)
        else:
            content = (
                read(files, path) if stat.S_ISREG(it.mode) else files.attributes.target(number)
            )
        status = number, it.mode, it.links, it.size, it.allocated, it.mtime, it.ctime
        found[path] = status, attributes, content
    listed, cookie = [], 2
    while entries := files.nodes.entries(directory, cookie, 300, 100):
        files.nodes.forget((inode.number, 1) for *_, inode in entries if inode.number)
        listed, cookie = listed + [name for _, name, _, _ in entries], entries[-1][0]
    assert sorted(listed) == [name for name, *_ in files.tree.list(directory, b"", -1)]
    return found


def view(pool, name):
    return pool.snapshots.view(pool.snapshots.get(name))


def copy(pool, source, path, target, start=0, offset=0, length=1 << 40):
    """From a path in `source`, which is the pool or the view of a snapshot."""
    number = source.tree.resolve(path)
    write(pool, target, b"")
    return pool.files.copy(source.files, number, start, pool.tree.resolve(target), offset, length)


class Versions:
    """A snapshot must go on showing what the pool showed as it was taken."""

    def __init__(self, pool, rng, scale):
        self.pool, self.rng, self.scale = pool, rng, scale
        self.expected, self.taken = {}, 0

    def change(self):
        pool, rng, tree = self.pool, self.rng, self.pool.tree
        path, other = rng.choices(_NAMES, k=2)
        offset = rng.choice([0, rng.randrange(self.scale), rng.randrange(2 * self.scale)])
        length = rng.randrange(1, rng.choice([50, 5000, self.scale]))
        kind = rng.choice("wwwwwwaatpccccrrmmlxxXdDs")
        with contextlib.suppress(FileNotFoundError, FileExistsError, NotADirectoryError):
            if kind in "wa" and self._is_file(path, or_absent=True):
                end = len(read(pool, path)) if kind == "a" and self._is_file(path) else offset
                write(pool, path, self._data(length), end)
            elif kind == "t" and self._is_file(path):
                pool.files.truncate(tree.resolve(path), offset)
            elif kind == "p" and self._is_file(path):
                pool.files.punch(tree.resolve(path), offset, length)
            elif kind == "c" and self._is_file(other, or_absent=True):
                self._copy(path, other, offset, length)
            elif kind == "l" and self._is_file(path):
                tree.link(tree.resolve(path), *tree.split(other))
            elif kind in "xX":
                self._change_attribute(tree.resolve(path), kind == "x")
            elif kind == "d":
                tree.make_own(*tree.split(rng.choice([b"/d", b"/d/e"])), stat.S_IFDIR)
            elif kind == "s":
                tree.symlink(*tree.split(path), b"to %d" % length, 0, 0)
            elif kind in "rDm":
                self._change_name(kind, path, other)

    def take(self):
        self.taken += 1
        name = b"s%d" % self.taken
        self.expected[name] = everything(self.pool)
        self.pool.snapshots.create(name)

    def delete(self, **arguments):
        name = self.rng.choice(sorted(self.expected))
        del self.expected[name]
        self.pool.snapshots.delete(name, **arguments)

    def roll_back(self):
        name = self.rng.choice(sorted(self.expected))
        self.pool.snapshots.rollback(name)
        assert everything(self.pool) == self.expected[name]

    def compact(self):
        self.pool.store.sync()
        for row in list(self.pool.store.stripes.rows()):
            assert self.pool.store.stripes.relocate(row.number)
        self.pool.store.stripes.reap()

    def check(self):
        assert [it.name for it in self.pool.snapshots.all()] == list(self.expected)
        for name, expected in self.expected.items():
            assert everything(view(self.pool, name)) == expected, name

    def check_health(self):
        report = job(self.pool, "scrub")
        assert report["state"] == "healthy", report

    def _data(self, length):
        """Half of it can be compressed."""
        return self.rng.randbytes(length // 2).ljust(length, b"%d" % self.rng.randrange(10))

    def _is_file(self, path, or_absent=False, files=None):
        files = files or self.pool
        with files.store.transaction():
            number = files.tree.find(*files.tree.split(path))
        return stat.S_ISREG(files.nodes.get(number).mode) if number else or_absent

    def _copy(self, path, target, offset, length):
        pool, rng = self.pool, self.rng
        name = rng.choice([None, rng.choice([None, *sorted(self.expected)])])
        source, start = (
            view(pool, name) if name else pool,
            rng.choice([0, rng.randrange(self.scale)]),
        )
        if not self._is_file(path, files=source):
            return
        write(pool, target, b"")
        data, old = read(source, path)[start : start + length], read(pool, target)
        same = not name and pool.tree.resolve(path) == pool.tree.resolve(target)
        if data and not (same and abs(start - offset) < len(data)):
            assert copy(pool, source, path, target, start, offset, length) == len(data)
            new = old[:offset].ljust(offset, b"\0") + data + old[offset + len(data) :]
            assert read(pool, target) == new

    def _change_attribute(self, number, keep):
        name = b"user.%d" % self.rng.randrange(2)
        if keep:
            self.pool.attributes.set(number, name, b"%d" % self.rng.randrange(3))
        elif self.pool.attributes.get(number, name) is not None:
            self.pool.attributes.remove(number, name)

    def _change_name(self, kind, path, other):
        tree = self.pool.tree
        try:
            if kind == "m":
                tree.rename(tree.split(path), tree.split(other), self.rng.choice([0, 0, EXCHANGE]))
            else:
                tree.remove(*tree.split(path), directory=kind == "D")
        except OSError as error:
            assert error.strerror in (
                *("Is a directory", "Not a directory", "Directory not empty"),
                *("Invalid argument", "No such file or directory"),
            )
