"""From what a user types to a disk."""

import os
import re
from importlib import import_module
from typing import NamedTuple

from ..support.errors import PoolError
from .base import Disk
from .local import LocalDisk

_PATH = r"(?P<path>(/[^/@?#\x00-\x1f]*)*)"
_FORMS = {
    "sftp": (
        "sftp://[USER@]HOST[:PORT]/PATH",
        r"((?P<user>\w[\w.-]*)@)?(?P<host>\w[\w.-]*|\[[0-9a-fA-F:.]+\])(:(?P<port>\d{1,5}))?",
    ),
    "s3": ("s3://BUCKET[/PREFIX]", r"(?P<host>\w[\w.-]*)"),
}


class Url(NamedTuple):
    """For S3, `host` is the bucket. `path` has no slash at either end."""

    scheme: str
    user: str | None
    host: str
    port: int | None
    path: str

    def __str__(self) -> str:
        user, port = f"{self.user}@" if self.user else "", f":{self.port}" if self.port else ""
        return f"{self.scheme}://{user}{self.host}{port}/{self.path}".rstrip("/")


def is_url(location: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]*://", location))


def parse_url(location: str) -> Url:
    """A URL that is refused may hold a secret, so no message repeats it."""
    scheme, _, rest = location.partition("://")
    scheme = scheme.lower()
    if scheme not in _FORMS:
        raise PoolError(f"a disk's URL must begin with sftp:// or s3://, not {scheme}://")
    form, pattern = _FORMS[scheme]
    if match := re.fullmatch(pattern + _PATH, rest, re.ASCII):
        parts = match.groupdict()
        steps = [step for step in parts["path"].split("/") if step]
        port = int(parts["port"]) if parts.get("port") else None
        if not {".", ".."} & set(steps) and (port is None or 0 < port < 1 << 16):
            return Url(scheme, parts.get("user"), parts["host"], port, "/".join(steps))
    raise PoolError(
        f"a disk's URL must have the form {form}, with no password, key or query: "
        "credentials come from the service's usual places"
    )


def normalise(location: str) -> str:
    """The form that labels record. A disk that is itself a symbolic link stays one."""
    if is_url(location):
        return str(parse_url(location))
    parent, name = os.path.split(location.rstrip("/") or "/")
    if name in ("", ".", ".."):
        return os.path.realpath(location)
    return os.path.join(os.path.realpath(parent), name)


def real_location(location: str) -> str:
    return location if is_url(location) else os.path.realpath(location)


def disk_at(location: str) -> Disk:
    """Connects to nothing. A service's module, and its extra, are named after its scheme."""
    if not is_url(location):
        return LocalDisk(location)
    url = parse_url(location)
    try:
        service = import_module(f"..remote.{url.scheme}", __package__)
    except ImportError as error:
        raise missing_extra(url.scheme, str(url), error) from None
    disk: Disk = service.disk_at(url)
    return disk


def missing_extra(extra: str, purpose: str, error: ImportError) -> PoolError:
    return PoolError(
        f"{purpose} needs a library that is not installed ({error.name}); "
        f"run: pip install 'ldpcfs[{extra}]'"
    )
