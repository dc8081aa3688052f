"""The unbuffered file under each file object of the Python API."""

import errno
import io
import operator
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from ..fs.files import ATOMIC_WRITE_BYTES
from ..fs.filesystem import Filesystem
from ..pool.pool import Pool
from ..support.errors import os_error
from ..support.signal_shield import Shield

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

Result = TypeVar("Result")

_READ_BYTES = 4 << 20


class RawFile(io.RawIOBase):
    """A call may be interrupted after it took effect, and the buffer above then makes it again.

    So each moves the position as its very last step, and hands the shield a copy of the caller's
    memory, which may be gone before the shield is done with it.
    """

    def __init__(
        self,
        pool: Pool,
        among: Filesystem,
        shield: Shield,
        number: int,
        reads: bool,
        writes: bool,
        appends: bool,
    ) -> None:
        self._pool, self._shield, self._number = pool, shield, number
        self._among = among
        self._reads, self._writes, self._appends = reads, writes, appends
        self._unreported = b""
        """What was appended by a call whose caller has not heard so."""
        size = among.files.open(number).size
        self._position = size if appends else 0

    def readable(self) -> bool:
        return self._reads

    def writable(self) -> bool:
        return self._writes

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target, start = memoryview(buffer).cast("B"), self._position
        data = memoryview(bytearray(min(len(target), _READ_BYTES)))
        count = self._run(lambda: self._among.files.read(self._number, start, data))
        target[:count] = data[:count]
        self._position = start + count
        return count

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def write(self, data: "ReadableBuffer") -> int:
        copy, start = bytes(memoryview(data).cast("B")[:ATOMIC_WRITE_BYTES]), self._position
        files, number = self._among.files, self._number

        def overwrite() -> tuple[int, int]:
            count = files.write(number, start, memoryview(copy))
            return count, start + count

        def append() -> tuple[int, int]:
            if not (self._unreported and copy.startswith(self._unreported)):
                self._unreported = copy[: files.write(number, None, memoryview(copy))]
            return len(self._unreported), self._size()

        count, self._position = self._run(append if self._appends else overwrite)
        self._unreported = b""
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        offset = start = operator.index(offset)
        if whence in (os.SEEK_DATA, os.SEEK_HOLE):
            files = self._among.files
            offset = self._run(lambda: files.seek(self._number, start, whence == os.SEEK_DATA))
        elif whence != os.SEEK_SET:
            offset += self._position if whence == os.SEEK_CUR else self._run(self._size)
        if offset < 0:
            raise os_error(errno.EINVAL)
        self._position = offset
        return offset

    def truncate(self, size: int | None = None) -> int:
        length = self._position if size is None else operator.index(size)
        self._run(lambda: self._among.files.truncate(self._number, length))
        return length

    def close(self) -> None:
        def close() -> None:
            if not self.closed and not self._pool.jobs.closing.is_set():
                self._among.files.release(self._number)
            io.RawIOBase.close(self)

        if self._pool.jobs.closing.is_set():
            close()
        else:
            self._shield.run(close)

    def _run(self, work: Callable[[], Result]) -> Result:
        check_open(self._pool)
        return self._shield.run(work)

    def _size(self) -> int:
        with self._pool.store.transaction():
            return self._among.inodes.get(self._number).size


def check_open(pool: Pool) -> None:
    if pool.jobs.closing.is_set():
        raise ValueError("the pool is closed")
