"""A file that answers as slowly as a hard drive would, for a loop device to stand on.

It is a model of a 7,200 rpm drive, not a measurement of one. All its times are stretched by a
factor, so that the processors of a small machine are not what is measured.
"""

import os
import stat
import sys
import time
from dataclasses import dataclass

import mfusepy

BYTES_PER_SECOND = 180e6
_SEEK_SECONDS, _TURN_SECONDS = 0.004, 60 / 7200
_TRACK_BYTES, _CACHE_BYTES = 1 << 20, 64 << 20


@dataclass
class Mechanism:
    """The heads serve requests in the order of their arrival. Times are the drive's own."""

    position: int = 0
    free_at: float = 0.0

    def serve(self, now, offset, length, is_write):
        """Returns when the request has reached the platter."""
        if not self.position <= offset <= self.position + _TRACK_BYTES:
            delay = _SEEK_SECONDS + _TURN_SECONDS / 2
        else:
            # A drive reads on by itself, but a write that comes late has missed its sector.
            missed = is_write and self.free_at < now
            delay = (offset - self.position) / BYTES_PER_SECOND + missed * _TURN_SECONDS / 2
        self.position = offset + length
        self.free_at = max(self.free_at, now) + delay + length / BYTES_PER_SECOND
        return self.free_at


class Drive(mfusepy.Operations):
    use_ns = True

    def __init__(self, image, stretch):
        self._image, self._stretch = os.open(image, os.O_RDWR), stretch
        self._mechanism = Mechanism()

    def init_with_config(self, conn_info, config):
        config.direct_io = True

    def getattr(self, path, fh=None):
        size = os.fstat(self._image).st_size
        return {"st_mode": stat.S_IFREG | 0o600, "st_nlink": 1, "st_size": size}

    def read(self, path, size, offset, fh):
        done = self._mechanism.serve(self._now(), offset, size, is_write=False)
        data = os.pread(self._image, size, offset)
        self._sleep_until(done)
        return data

    def write(self, path, data, offset, fh):
        done = self._mechanism.serve(self._now(), offset, len(data), is_write=True)
        count = os.pwrite(self._image, data, offset)
        self._sleep_until(done - _CACHE_BYTES / BYTES_PER_SECOND)
        return count

    def fsync(self, path, datasync, fh):
        self._sleep_until(self._mechanism.free_at)
        return 0

    def _now(self):
        return time.monotonic() / self._stretch

    def _sleep_until(self, moment):
        time.sleep(max(moment - self._now(), 0) * self._stretch)


if __name__ == "__main__":
    image, point, stretch = sys.argv[1:]
    mfusepy.FUSE(Drive(image, float(stretch)), point, foreground=True, nothreads=True)
