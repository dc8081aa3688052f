"""Where a pool's owner keeps its socket and its log."""

import contextlib
import os
import stat
from urllib.parse import quote

from xxhash import xxh3_64_hexdigest

from ..errors import PoolError, cause


def socket_path(mount_point: str, uid: int) -> str:
    """It depends on no environment variable, which a service and a shell would not share."""
    return f"{_directory(uid)}/{xxh3_64_hexdigest(os.fsencode(mount_point))}.sock"


def private_directory() -> str:
    directory = _directory(os.geteuid())
    try:
        with contextlib.suppress(FileExistsError):
            os.mkdir(directory, 0o700)
        found = os.lstat(directory)
    except OSError as error:
        raise PoolError(f"cannot make {directory} for the control socket: {cause(error)}") from None
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o077:
        raise PoolError(f"{directory} is not a private directory of yours; remove it")
    return directory


def log_path(mount_point: str) -> str:
    state = os.environ.get("XDG_STATE_HOME")
    usual = "/var/log" if os.geteuid() == 0 else os.path.expanduser("~/.local/state")
    directory = os.path.join(state or usual, "ldpcfs")
    with contextlib.suppress(OSError):
        os.makedirs(directory, 0o700, exist_ok=True)
    if not os.access(directory, os.W_OK):
        directory = private_directory()
    name = quote(os.fsencode(mount_point).strip(b"/").replace(b"/", b"-"))
    return os.path.abspath(f"{directory}/{name[-200:]}.log")


def _directory(uid: int) -> str:
    return "/run/ldpcfs" if uid == 0 else f"/tmp/ldpcfs-{uid}"
