"""Where a pool's owner keeps its socket."""

import contextlib
import os
import secrets
import stat

from xxhash import xxh3_64_hexdigest

from ..support.errors import PoolError, cause


def socket_path(mount_point: str, uid: int) -> str:
    """It depends on no environment variable, which a service and a shell would not share."""
    return f"{socket_directory(uid)}/{xxh3_64_hexdigest(os.fsencode(mount_point))}.sock"


def socket_directory(uid: int) -> str:
    return "/run/ldpcfs" if uid == 0 else f"/tmp/ldpcfs-{uid}"


def is_private(directory: str) -> bool:
    try:
        found = os.lstat(directory)
    except OSError:
        return False
    return (
        stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077
    )


def make_private(directory: str) -> None:
    """Anything else that has its name is moved aside, if we may."""
    try:
        if os.path.lexists(directory) and not is_private(directory):
            with contextlib.suppress(PermissionError, FileNotFoundError):
                move_aside(directory)
        with contextlib.suppress(FileExistsError):
            os.mkdir(directory, 0o700)
    except OSError as error:
        raise PoolError(f"cannot make {directory} for the control socket: {cause(error)}") from None
    if not is_private(directory):
        raise PoolError(f"{directory} is not a private directory of yours; remove it")


def move_aside(path: str) -> None:
    os.rename(path, f"{path}.{secrets.token_hex(4)}")
