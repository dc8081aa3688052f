"""Drives for tests: ext4 on loop devices, which can be unplugged, filled, broken and cut off."""

import contextlib
import errno
import fcntl
import os
import struct
import subprocess
import sys
from pathlib import Path

from harness.mounts import MIB, as_root, wait_until

_EXT4_IOC_SHUTDOWN, _NO_LOG_FLUSH = 0x8004587D, 2
_LOOP_SET_STATUS64, _LOOP_INFO_BYTES, _SIZE_LIMIT_OFFSET, _AUTOCLEAR = 0x4C04, 232, 32, 4
_IOCTL = (
    "import fcntl, os, sys; _, path, request, data = sys.argv;"
    "fcntl.ioctl(os.open(path, os.O_RDONLY), int(request), bytes.fromhex(data))"
)


def _ioctl_as_root(path, request, data):
    as_root(sys.executable, "-IS", "-c", _IOCTL, path, request, data.hex())


def make_filesystem(image, kind, size_mib, *options):
    with open(image, "wb") as file:
        file.truncate(size_mib * MIB)
    command = [f"mkfs.{kind}", "-q", *options, image]
    subprocess.run(command, check=True, capture_output=True)


def halt_filesystem(point):
    """ext4 or XFS stops at once, and answers EIO."""
    _ioctl_as_root(point, _EXT4_IOC_SHUTDOWN, struct.pack("I", _NO_LOG_FLUSH))


def unmount_filesystem(point):
    """Another test's pool, if it lacks a disk, may be looking for that on every mounted drive."""

    def is_unmounted():
        with contextlib.suppress(subprocess.CalledProcessError):
            return as_root("umount", point) is None

    wait_until(is_unmounted, 20)


def _copy_sparsely(source, target):
    subprocess.run(["cp", "--sparse=always", source, target], check=True)


def forget_cached(directory):
    """Drops the clean cached pages of the files under a directory, and of no others."""
    for parent, _, names in os.walk(directory):
        for name in names:
            with contextlib.suppress(OSError), open(Path(parent, name), "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Device:
    """An image that holds ext4, and its mount point. The image is what the platters hold.

    `image` is a link to a file in memory, because only such a file can be sealed against writes.
    """

    def __init__(self, image, point):
        self.image, self.point = Path(image), Path(point)
        self.is_mounted, self._number, self._memory = False, None, None

    def format(self, size_mib):
        self._load(os.devnull)
        owner = f"root_owner={os.getuid()}:{os.getgid()}"
        shape = ["-b", "4096", "-m", "0", "-J", "size=4", "-E", owner]
        make_filesystem(self.image, "ext4", size_mib, "-F", *shape)
        return self

    def mount(self):
        """Also plugs an unplugged drive in again. Nothing of it is in the page cache."""
        self.point.mkdir(parents=True, exist_ok=True)
        # The loop device goes away with the filesystem's last user. With so long an interval,
        # ext4 commits only when it is asked to, so that a missing sync shows.
        as_root("mount", "-t", "ext4", "-o", "loop,commit=600", self.image, self.point)
        self.is_mounted, self._number = True, self.point.stat().st_dev
        return self

    def unmount(self):
        """Writes everything back. Fails if the filesystem stays in use."""
        unmount_filesystem(self.point)
        self.is_mounted = False

    def halt(self):
        """From now on nothing reaches the image, and the filesystem answers EIO."""
        halt_filesystem(self.point)
        self.refuse_writes()  # Those that were under way, too.

    def refuse_writes(self):
        """The device fails every write with EIO, under a filesystem that goes on.

        A write fails only when it is synced, and stays in the page cache. The image keeps what it
        held, and `unplug` followed by `mount` cures the drive.
        """
        fcntl.fcntl(self._memory, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE)

    def break_sectors(self):
        """Like `refuse_writes`, but reads fail as well, unless the page cache answers them.

        This shrinks the device, and ext4 retries some writes to a shrunken device until it is
        halted. So use it to test reading.
        """
        number = f"{os.major(self._number)}:{os.minor(self._number)}"
        name = Path("/sys/dev/block", number).resolve().name
        status = bytearray(_LOOP_INFO_BYTES)
        struct.pack_into("Q12xI", status, _SIZE_LIMIT_OFFSET, 512, _AUTOCLEAR)
        _ioctl_as_root(f"/dev/{name}", _LOOP_SET_STATUS64, status)

    def copy_image(self, target):
        """What a power cut would leave now. Halt the drive first if anything is writing to it."""
        _copy_sparsely(self.image, target)

    def unplug(self):
        """Pulls the cable or the power: what was not synced is lost, and open files give EIO."""
        self.halt()
        # Whoever still has a file open keeps the old image, and cannot reach the copy.
        self._load(self.image)
        self._detach()

    def destroy(self):
        if self.is_mounted:
            self.halt()
            self._detach()
        self._release()

    def fill(self):
        """Takes all the free space, as another program might. `make_room` gives it back."""
        with open(self.point / "filler", "ab") as file:
            size, piece = file.tell(), self.image.stat().st_size
            while piece >= 4096:
                try:
                    os.posix_fallocate(file.fileno(), size, piece)
                    size += piece
                except OSError as error:
                    if error.errno != errno.ENOSPC:
                        raise
                    piece //= 2
            os.fsync(file.fileno())

    def make_room(self):
        (self.point / "filler").unlink(missing_ok=True)
        directory = os.open(self.point, os.O_RDONLY)
        os.fsync(directory)  # ext4 reuses blocks only once their release is committed.
        os.close(directory)

    def _load(self, source):
        """Takes a copy of `source` as the new image."""
        memory = os.memfd_create(self.image.name, os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        path = f"/proc/{os.getpid()}/fd/{memory}"
        _copy_sparsely(source, path)
        self._release()
        self._memory = memory
        self.image.symlink_to(path)

    def _release(self):
        if self._memory is not None:
            self.image.unlink(missing_ok=True)
            os.close(self._memory)
            self._memory = None

    def _detach(self):
        as_root("umount", "-l", self.point)
        self.is_mounted = False


class Devices(contextlib.ExitStack):
    """Makes drives, with links to their images in a directory. Leaving it destroys them all."""

    def __init__(self, directory):
        super().__init__()
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self._count = 0

    def new(self, point, size_mib=64):
        """An empty filesystem, mounted at `point`, which belongs to the present user."""
        return self._register(point).format(size_mib).mount()

    def clone(self, device, point):
        """A drive that holds what `device` would after a power cut now. It is not mounted."""
        twin = self._register(point)
        twin._load(device.image)
        return twin

    def _register(self, point):
        self._count += 1
        device = Device(self.directory / f"image{self._count}", point)
        self.callback(device.destroy)
        return device
