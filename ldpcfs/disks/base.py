"""The interface of a disk."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from numpy.typing import NDArray

Buffer = bytes | memoryview


def pieces_of(memory: "NDArray[Any]", runs: "NDArray[Any]") -> list[tuple[int, memoryview]]:
    view = memory.data
    return [(offset, view[position : position + size]) for offset, position, size in runs.tolist()]


class OpenFile(Protocol):
    """Its descriptor is open for as long as it is held."""

    def fileno(self) -> int: ...


class Space(NamedTuple):
    """Disks that report the same `filesystem` share this space."""

    total: int
    free: int
    filesystem: str


class Disk(ABC):
    """A tree of files, with `/` in their names. Every failure is an OSError.

    Any method may be called from several threads at once. Nothing is durable before `sync`.
    """

    location: str
    instant = False
    """Calls never wait for a device, so they need no thread and no deadline."""
    appends = True
    """Adding to the end of a file does not cost a rewrite of it."""
    remote = False
    caches = False
    """`read` may give what this machine has cached, and the device lacks."""
    shared = False
    """It is a directory that other machines may have mounted too, or may be serving."""
    user: tuple[int, int] | None = None
    """The user and group that own the disk's files. What root creates there is given to them."""

    @abstractmethod
    def open(self) -> None:
        """Reach the disk and change nothing. FileNotFoundError means that there is none."""

    @abstractmethod
    def prepare(self, directories: Sequence[str]) -> None:
        """Create the disk and these top-level directories where they are absent, and open it."""

    @abstractmethod
    def lock(self, exclusive: bool) -> bool:
        """Hold the disk until `close`; False if another process does."""

    @abstractmethod
    def check(self, names: Sequence[str]) -> None:
        """Raise unless the disk that was opened is still in its place, with one of these files."""

    @abstractmethod
    def close(self) -> None:
        """Unlock, and let go of everything. The disk may be opened again."""

    @abstractmethod
    def put(self, name: str, parts: Sequence[Buffer]) -> None:
        """Create or replace a file. Its directory is created if the one above that exists."""

    def replace(self, name: str, content: Buffer) -> None:
        """Put a new file, already synced, in the place of another. Only a disk that `caches`."""
        raise NotImplementedError

    def allocate(self, name: str, size: int) -> None:  # noqa: B027 (optional)
        """Make a file whose only purpose is to take this much space."""

    @abstractmethod
    def write(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        """Write at offsets within, or past the end of, a file that exists."""

    def write_soon(self, name: str, offset: int, data: Buffer) -> OpenFile | None:
        """Write, and start on the work of the `sync` that will follow.

        If a file is returned, an `fdatasync` of it does as well as that `sync`.
        """
        self.write(name, [(offset, data)])
        return None

    def pad(self, name: str, size: int, length: int) -> None:
        """Add zeros that take space to a file of this size."""
        self.write(name, [(size, bytes(length))])

    @abstractmethod
    def read(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        """Fill each buffer from its offset. The counts fall short only at the end of the file."""

    def read_device(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        """As `read`, but what the device itself holds."""
        return self.read(name, pieces)

    def read_cached(self, name: str, offset: int, into: memoryview) -> bool:
        """Fill the whole buffer if that needs no waiting. Never raises."""
        return False

    def gather_cached(self, name: str, memory: "NDArray[Any]", runs: "NDArray[Any]") -> bool:
        """`read_cached` for rows of a file offset, a position in `memory`, and a length."""
        return all(self.read_cached(name, *piece) for piece in pieces_of(memory, runs))

    def forget(self, name: str) -> None:  # noqa: B027 (most disks keep nothing)
        """Have the next read look the file up again, and so notice if it is gone."""

    def evict(self, name: str) -> None:  # noqa: B027
        """Drop what is cached of a file, as far as that is not still to be written."""

    @abstractmethod
    def sync(self, name: str) -> None:
        """Make a file's content durable."""

    @abstractmethod
    def sync_directory(self, name: str) -> None:
        """Make a directory's entries durable; the top one is called ``""``."""

    @abstractmethod
    def delete(self, name: str) -> None:
        """Remove a file if it exists."""

    @abstractmethod
    def prune(self, directories: Sequence[str]) -> None:
        """Remove these top-level directories, and those in them, where they hold no file."""

    @abstractmethod
    def entries(self) -> Sequence[str]:
        """The names at the top of the disk."""

    @abstractmethod
    def files(self, directory: str) -> Iterator[str]:
        """The full name of every file below a top-level directory; none if that is absent."""

    @abstractmethod
    def space(self) -> Space: ...

    def check_writable(self) -> None:  # noqa: B027 (optional)
        """Raise if it is plain, without trying, that the disk would refuse a write."""

    def mount_point(self) -> str:
        """Where the filesystem under the location is mounted now, if that has a meaning."""
        return ""
