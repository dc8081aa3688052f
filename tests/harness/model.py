"""The same random operations on a mount and on a plain directory."""

import ctypes
import errno
import fcntl
import mmap
import os
import random
import reprlib
import stat
import struct
from collections import Counter, deque

from harness.acls import ACCESS, DEFAULT, encode_acl
from harness.mounts import uncached

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
NO_REPLACE, EXCHANGE, WHITEOUT, PUNCH, ZERO = 1, 2, 4, 3, 16
_NAMES = [b"a", b"b", b"c", b"\xff\n", b"d", b"e"]
_LARGEST = 600_000
_NAMED = [(), (), (1234,), (1234, 70_000)]


def checked(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename2(old, new, flags):
    checked(_libc.renameat2(-100, os.fsencode(old), -100, os.fsencode(new), flags))


def fallocate(descriptor, mode, start, length):
    checked(_libc.fallocate(descriptor, mode, start, length))


class Side:
    """One of the two trees, with a few files held open across other operations."""

    def __init__(self, root):
        self.root, self.held = os.fsencode(root), {}

    def apply(self, name, path, *arguments):
        try:
            return getattr(self, name)(self.root + path, *arguments)
        except OSError as error:
            return os.strerror(error.errno)

    def _with(self, path, flags, action):
        descriptor = os.open(path, flags | os.O_NOFOLLOW, 0o666)
        try:
            return action(descriptor)
        finally:
            os.close(descriptor)

    def write(self, path, start, data):
        return self._with(path, os.O_WRONLY | os.O_CREAT, lambda fd: os.pwrite(fd, data, start))

    def append(self, path, data):
        return self._with(path, os.O_WRONLY | os.O_APPEND, lambda fd: os.write(fd, data))

    def read(self, path, start, length):
        return self._with(path, os.O_RDONLY, lambda fd: os.pread(fd, length, start))

    def truncate(self, path, size):
        return self._with(path, os.O_WRONLY, lambda fd: os.ftruncate(fd, size))

    def fallocate(self, path, mode, start, length):
        return self._with(path, os.O_WRONLY, lambda fd: fallocate(fd, mode, start, length))

    def fsync(self, path):
        return self._with(path, os.O_RDONLY, os.fsync)

    def mmap(self, path, start, data):
        def change(descriptor):
            if size := os.fstat(descriptor).st_size:
                with mmap.mmap(descriptor, size) as memory:
                    at = start % size
                    before = memory[at : at + len(data)]
                    memory[at : at + len(before)] = data[: len(before)]
                    memory.flush()
                    return before

        return self._with(path, os.O_RDWR, change)

    def hold(self, path, slot):
        self.let_go(slot)
        self.held[slot] = os.open(path, os.O_RDWR | os.O_NOFOLLOW)

    def use_held(self, _, slot, start, data):
        if slot in self.held:
            return os.pwrite(self.held[slot], data, start), os.pread(self.held[slot], start, 0)

    def lock_held(self, _, slot, kind, start, length):
        if slot in self.held:
            self._lock(self.held[slot], kind, start, length)

    def lock_through_link(self, path, slot, kind, start, length):
        """One name takes a lock and keeps it. A new name for that file then tries for one."""
        self.hold(path, slot)
        self._lock(self.held[slot], "exclusive", 0, length)
        self.link(path, b"/link")
        try:
            self.try_lock(self.root + b"/link", kind, start, length)
        finally:
            os.unlink(self.root + b"/link")

    def try_lock(self, path, *lock):
        return self._with(path, os.O_RDWR, lambda fd: self._lock(fd, *lock))

    def _lock(self, descriptor, kind, start, length):
        """Both sorts belong to the descriptor, so they conflict within one process."""
        if not length:
            flags = {"shared": fcntl.LOCK_SH, "exclusive": fcntl.LOCK_EX, "none": fcntl.LOCK_UN}
            fcntl.flock(descriptor, flags[kind] | fcntl.LOCK_NB)
        else:
            kinds = {"shared": fcntl.F_RDLCK, "exclusive": fcntl.F_WRLCK, "none": fcntl.F_UNLCK}
            lock = struct.pack("hhqqi4x", kinds[kind], os.SEEK_SET, start, length, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, lock)

    def stat_held(self, _, slot):
        if slot in self.held:
            status = os.fstat(self.held[slot])
            return status.st_mode, status.st_size, status.st_nlink

    def let_go(self, *slots):
        for slot in slots:
            if slot in self.held:
                os.close(self.held.pop(slot))

    def rename(self, path, other, flags):
        rename2(path, self.root + other, flags)

    def link(self, path, other):
        os.link(path, self.root + other, follow_symlinks=False)

    def symlink(self, path):
        os.symlink(b"nowhere/\xfe", path)

    def chmod(self, path, mode):
        os.chmod(path, mode)

    def setxattr(self, path, name, value):
        os.setxattr(path, name, value, follow_symlinks=False)

    def removexattr(self, path, name):
        os.removexattr(path, name, follow_symlinks=False)

    def stat(self, path):
        status = os.lstat(path)
        size = None if stat.S_ISDIR(status.st_mode) else (status.st_size, status.st_nlink)
        names = os.listxattr(path, follow_symlinks=False)
        return (
            status.st_mode,
            size,
            {name: os.getxattr(path, name) for name in names if not name.startswith("security.")},
        )

    def listdir(self, path):
        return sorted(os.listdir(path))

    mkdir, rmdir, unlink = map(staticmethod, (os.mkdir, os.rmdir, os.unlink))

    def everything(self, path=b""):
        found = {}
        for name in self.listdir(self.root + path):
            inner = path + b"/" + name
            found[inner] = [mode, *_] = list(self.stat(self.root + inner))
            if stat.S_ISDIR(mode):
                found |= self.everything(inner)
            else:
                found[inner].append(
                    (uncached if stat.S_ISREG(mode) else os.readlink)(self.root + inner)
                )
        return found


def random_operation(rng, noise):
    def path():
        directories = rng.choices([b"/d", b"/e"], k=rng.choice([0, 0, 1, 1, 2]))
        return (
            b"".join(directories) + b"/" + rng.choice(_NAMES[:4] if rng.random() < 0.95 else _NAMES)
        )

    def offset():
        return rng.choice([0, rng.randrange(_LARGEST), rng.randrange(40) * 4096])

    def data(most=_LARGEST):
        start = rng.randrange(len(noise) - _LARGEST)
        return noise[
            start : start + rng.randrange(1, min(rng.choice([50, 9000, 9000, most]), most))
        ]

    def directory():
        return b"".join(rng.choices([b"/d", b"/e"], k=rng.randrange(1, 3)))

    def acl():
        """The owner keeps every right, so that the test needs no root."""
        users, groups = ([(who, rng.randrange(8)) for who in rng.choice(_NAMED)] for _ in range(2))
        mask = rng.randrange(8) if users or groups or rng.random() < 0.3 else None
        return encode_acl(7, rng.randrange(8), rng.randrange(8), users, groups, mask)

    def lock():
        kind = rng.choice(["shared", "exclusive", "exclusive", "none"])
        return kind, rng.randrange(20), rng.choice([0, 10])

    def anything():
        return rng.choice([path, directory])()

    choices = [
        (2, lambda: ("setxattr", anything(), ACCESS, acl())),
        (1, lambda: ("setxattr", anything(), DEFAULT, acl())),
        (0.7, lambda: ("removexattr", anything(), rng.choice([ACCESS, DEFAULT, "user.0"]))),
        (1, lambda: ("lock_held", b"", rng.randrange(3), *lock())),
        (1, lambda: ("lock_through_link", path(), rng.randrange(3), *lock())),
        (2, lambda: ("try_lock", path(), *lock())),
        (1, lambda: ("stat_held", b"", rng.randrange(3))),
        (12, lambda: ("write", path(), offset(), data())),
        (3, lambda: ("append", path(), data(9000))),
        (8, lambda: ("read", path(), offset(), offset())),
        (3, lambda: ("truncate", path(), offset())),
        (3, lambda: ("fallocate", path(), rng.choice([PUNCH, PUNCH, 0, 1]), offset(), offset())),
        (3, lambda: ("mmap", path(), offset(), data())),
        (1, lambda: ("fsync", path())),
        (1, lambda: ("hold", path(), rng.randrange(3))),
        (3, lambda: ("use_held", b"", rng.randrange(3), offset(), data())),
        (4, lambda: ("rename", path(), path(), rng.choice([0, 0, NO_REPLACE, EXCHANGE]))),
        (0.5, lambda: ("rename", directory(), directory(), rng.choice([0, EXCHANGE]))),
        (3, lambda: ("link", path(), path())),
        (4, lambda: ("unlink", path())),
        (1, lambda: ("unlink", directory())),
        (1, lambda: ("mkdir", directory())),
        (0.5, lambda: ("rmdir", anything())),
        (0.2, lambda: ("symlink", path())),
        (1, lambda: ("chmod", anything(), 0o700 | rng.randrange(0o100))),
        (1, lambda: ("setxattr", path(), f"user.{rng.randrange(3)}", data(50))),
        (5, lambda: ("stat", path())),
        (1, lambda: ("stat", directory())),
        (1, lambda: ("listdir", directory())),
    ]
    weights, makers = zip(*choices, strict=True)
    return rng.choices(makers, weights)[0]()


def compare_with_directory(site, codec, seed, operations, upsets):
    """Overwrites leave stripes mostly dead, so compaction runs throughout, and at each unmount."""
    rng, counts = random.Random(seed), Counter()
    recent = deque(maxlen=60)
    noise = rng.randbytes(4 * _LARGEST)
    (site.root / "plain").mkdir()
    site.create(codec).mount()
    ours, plain = sides = Side(site.mnt), Side(site.root / "plain")
    try:
        for step in range(1, operations + 1):
            operation = random_operation(rng, noise)
            found, expected = (side.apply(*operation) for side in sides)
            recent.append((step, operation, found, expected))
            assert found == expected, "\n".join(map(reprlib.repr, recent))
            counts["refused alike" if isinstance(found, str) else "done"] += 1
            counts["lock refused"] += found == os.strerror(errno.EAGAIN)
            if step % (operations // upsets) == 0:
                upset = ("remount", "lose a disk", "repair")[step // (operations // upsets) % 3]
                counts[upset] += 1
                if upset == "remount":
                    for side in sides:
                        side.let_go(0, 1, 2)
                    site.remount()
                elif upset == "repair":
                    site.run("ldpcfs-repair", site.pool)
                else:
                    site.delete_disks(rng.randrange(8))
                assert ours.everything() == plain.everything(), f"after step {step}: {upset}"
    finally:
        for side in sides:
            side.let_go(0, 1, 2)
    site.unmount()
    return counts
