"""Writing a file elsewhere on its drive, when some of its sectors refuse writes.

Sectors that a deleted file leaves would be given to the next one. So they stay allocated, in a file
of their own that nothing reads.
"""

import contextlib
import errno
import os
import secrets
import time
from collections.abc import Callable, Sequence
from enum import Enum, auto

from ..format import names
from ..format.records import BLOCK_BYTES
from ..support.errors import os_error
from .base import Buffer
from .local import LocalDisk

MEDIUM_ERRORS = errno.EIO, errno.ENODATA, errno.EILSEQ, errno.EBADMSG, errno.EUCLEAN
"""These can concern a few sectors only. Direct I/O passes on the drive's own kind of error."""
CHECK_AGAIN = errno.ERESTART
"""The error of a write after which a file is durable as it now reads, but may hold wrong bytes.

After any other, reading the file proves nothing: a cache that we cannot bypass may be answering.
"""
_ATTEMPTS_IN_VAIN = 3
"""At a new file. These are the ones that fail without taking bad sectors out of use."""
_ATTEMPTS = 12
"""Of any kind. More are made while there is time, since a scratch spoils many places in a row."""
_MOST_SPARED_FILES = 256
"""A drive with more is not worth keeping."""
_MOST_MADE_UP = 1024
_MOST_FAILED_PROBES = 128
_WINDOW_BYTES = 1 << 20
_NARROWEST_BYTES = 16 << 10

Pieces = Sequence[tuple[int, Buffer]]


class Keep(Enum):
    """What a new file has of the old one, beside the pieces that are being written."""

    NOTHING = auto()
    BEFORE = auto()
    """All that comes before them, which must be readable. What follows becomes zeros."""
    WHAT_READS = auto()
    """Zeros stand for the rest."""


def rewrite(
    disk: LocalDisk, name: str, pieces: Pieces, keep: Keep, seconds: float, step: Callable[[], None]
) -> int:
    """Replace a file durably by a new one with these pieces. Returns how many sectors it made up.

    The old file stays until the new one has been read back from the device. Raises OSError if the
    drive does not take the new file either, for which it has about `seconds`. `step` is told of
    each call that succeeds, so a drive that only fails still misses its deadline.
    """
    most = _MOST_SPARED_FILES - sum(map(names.is_spared, disk.listing(f"{names.META}/")))
    if most <= 0:
        raise os_error(errno.EIO, "too many of its sectors refuse writes")
    content, unreadable = bytearray(), list[int]()
    if keep is not Keep.NOTHING:
        content, unreadable = _salvage(disk, name, pieces, keep, step)
    for offset, data in pieces:
        content += bytes(max(offset - len(content), 0))
        content[offset : offset + len(data)] = data
    drafts: list[str] = []
    try:
        draft = _write_draft(disk, memoryview(content), most, seconds, drafts, step)
        if any(_read_sector(disk, name, sector) is not None for sector in unreadable):
            raise os_error(errno.EIO)  # The whole drive was failing for a moment.
        with contextlib.suppress(OSError):
            drafts.append(names.draft(secrets.randbits(32)))
            disk.link(name, drafts[-1])
        disk.rename(draft, name)
        drafts.remove(draft)
        disk.sync(os.path.join(os.path.dirname(name), ""))
        for spoiled in drafts:
            with contextlib.suppress(OSError):
                _keep_bad_sectors(disk, spoiled, step, is_drive_sound=True)
    finally:
        for spoiled in drafts:
            with contextlib.suppress(OSError):
                disk.delete(spoiled)
    return len(unreadable)


def _salvage(
    disk: LocalDisk, name: str, pieces: Pieces, keep: Keep, step: Callable[[], None]
) -> tuple[bytearray, list[int]]:
    """A file as the device holds it, and the offsets of the sectors to be kept that are unreadable.

    Raises OSError as soon as there are too many of those.
    """
    content, unreadable = bytearray(disk.length(name)), list[int]()
    end, most = (pieces[0][0], 0) if keep is Keep.BEFORE else (len(content), _MOST_MADE_UP)
    covered = {at for start, data in pieces for at in range(start, start + len(data), BLOCK_BYTES)}
    for start in range(0, end, _WINDOW_BYTES):
        with memoryview(content)[start : min(start + _WINDOW_BYTES, end)] as window:
            try:
                disk.read_device(name, [(start, window)])
                step()
                continue
            except OSError:
                sectors = set(range(start, start + len(window), BLOCK_BYTES)) - covered
        for sector in sorted(sectors):
            if (data := _read_sector(disk, name, sector)) is not None:
                content[sector : sector + len(data)] = data
                step()
                continue
            unreadable.append(sector)
            if len(unreadable) > most:
                raise os_error(errno.EIO)
    return content, unreadable


def _read_sector(disk: LocalDisk, name: str, offset: int) -> memoryview | None:
    sector = memoryview(bytearray(BLOCK_BYTES))
    try:
        return sector[: disk.read_device(name, [(offset, sector)])[0]]
    except OSError as error:
        if error.errno not in MEDIUM_ERRORS:
            raise
        return None


def _write_draft(
    disk: LocalDisk,
    content: memoryview,
    most: int,
    seconds: float,
    drafts: list[str],
    step: Callable[[], None],
) -> str:
    """A new file that holds the content. Each attempt joins `drafts`, and keeps bad sectors."""
    in_vain, give_up_at = 0, time.monotonic() + seconds
    while in_vain < _ATTEMPTS_IN_VAIN and len(drafts) < most:
        if len(drafts) >= _ATTEMPTS and time.monotonic() > give_up_at:
            break
        drafts.append(draft := names.draft(secrets.randbits(32)))
        try:
            disk.put(draft, [content])
            disk.sync(draft)
            step()
            found = bytearray(len(content))
            disk.read_device(draft, [(0, memoryview(found))])
            if found == content:
                return draft
        except OSError as error:
            if error.errno not in MEDIUM_ERRORS:
                raise
        in_vain += not _keep_bad_sectors(disk, draft, step, is_drive_sound=False)
    raise os_error(errno.EIO)


def _keep_bad_sectors(
    disk: LocalDisk, name: str, step: Callable[[], None], is_drive_sound: bool
) -> bool:
    """Overwrite a file that is no longer needed, give back what that reaches, and keep the rest.

    Returns whether any was kept. Until a write has succeeded, it may be the whole drive that fails,
    and the file stays a draft.
    """
    failures = 0

    def has_bad_sectors(offset: int, length: int) -> bool:
        nonlocal failures, is_drive_sound
        if failures > (_MOST_FAILED_PROBES if is_drive_sound else _MOST_FAILED_PROBES // 8):
            return True
        try:
            disk.write_through(name, offset, bytes(length))
            disk.read_device(name, [(offset, memoryview(bytearray(length)))])
        except OSError as error:
            if error.errno not in MEDIUM_ERRORS:
                raise
            failures, half = failures + 1, length // 2 // BLOCK_BYTES * BLOCK_BYTES
            if length > _NARROWEST_BYTES:
                return has_bad_sectors(offset, half) | has_bad_sectors(offset + half, length - half)
            return True
        is_drive_sound = True
        disk.punch(name, offset, length)
        step()
        return False

    end = -(-disk.length(name) // BLOCK_BYTES) * BLOCK_BYTES
    found = [
        has_bad_sectors(at, min(_WINDOW_BYTES, end - at)) for at in range(0, end, _WINDOW_BYTES)
    ]
    if is_kept := any(found) and is_drive_sound:
        disk.rename(name, names.spared(secrets.randbits(32)))
        disk.sync(f"{names.META}/")
    return is_kept
