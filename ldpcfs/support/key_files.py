"""Key files, which hold a passphrase."""

from .errors import PoolError, cause

_MAX_BYTES = 64 << 10


def read_key_file(path: str) -> bytes:
    """Any bytes. One newline at the end is left out, so that they can also be typed."""
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise PoolError(f"cannot read the key file {path}: {cause(error)}") from None
    if len(content) > _MAX_BYTES:
        raise PoolError(f"the key file {path} is longer than {_MAX_BYTES >> 10} KiB")
    if not (passphrase := content.removesuffix(b"\n")):
        raise PoolError(f"the key file {path} is empty")
    return passphrase
