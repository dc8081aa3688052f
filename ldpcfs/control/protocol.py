"""What a command can ask of a pool, and how that travels over the control socket."""

import json
from dataclasses import dataclass, field
from types import NoneType
from typing import Any

from ..support.errors import PoolError

MAX_REQUEST_BYTES = 1 << 20

_Types = tuple[type, ...]
_DISK: dict[str, _Types] = {"disk": (str,)}
_SCHEDULER: dict[str, _Types] = {"scheduler": (str, NoneType)}
_NAME: dict[str, _Types] = {"name": (str,)}
_ANY_NAME: dict[str, _Types] = {"name": (str, NoneType)}
_READING: dict[str, dict[str, _Types]] = {
    "status": {},
    "code": {},
    "scrub": _SCHEDULER,
    "salvage": {"destination": (str,), "no_snapshots": (bool, NoneType)},
    "snapshot list": _ANY_NAME,
    "snapshot find": _NAME,
    "exit": {},  # Answered only by a mount, once it has ended.
    "remount": {"text": (str,), "trial": (bool,)},  # Also answered only by a mount.
}
_CHANGING: dict[str, dict[str, _Types]] = {
    "repair": {"missing_only": (bool,), "replace": (dict,)} | _SCHEDULER,
    "conversion": {
        "codec": (str, NoneType),
        "parity": (int, NoneType),
        "width": (int, NoneType),
        "options": (dict,),
        "compression": (str, NoneType),
    },
    "change of passphrase": {"old": (str,), "new": (str,)},  # In hexadecimal.
    "upgrade": {},
    "snapshot create": _ANY_NAME,
    "snapshot delete": _NAME,
    "snapshot rollback": _NAME,
    "disk add": _DISK,
    "disk remove": _DISK,
    "disk replace": {"old": (str,), "new": (str,)},
    "disk clear": _DISK,
    "rebalance": {},
    "disk offline": _DISK,
    "disk online": _DISK,
}
_OPTIONAL = {"scheduler", "no_snapshots", "compression"}
_VALUES: dict[str, _Types] = {"replace": (str,), "options": (str, int)}


@dataclass(frozen=True)
class Request:
    job: str
    arguments: dict[str, Any] = field(default_factory=dict, repr=False)
    passphrase: bytes | None = field(default=None, repr=False)
    """For opening an encrypted pool. It is not sent to an owner, which has its own key or none."""

    @property
    def needs_key(self) -> bool:
        """If the pool is encrypted."""
        return self.job.startswith(("salvage", "snapshot")) or "compression" in self.arguments

    @property
    def changes_pool(self) -> bool:
        return self.job in _CHANGING

    @property
    def is_exclusive(self) -> bool:
        """Snapshots come and go beside other jobs, since a repair may take days."""
        return self.changes_pool and self.job not in ("snapshot create", "snapshot delete")

    def to_line(self) -> bytes:
        return json.dumps({"job": self.job, "arguments": self.arguments}).encode() + b"\n"


def parse_request(line: bytes) -> Request:
    try:
        request = Request(**json.loads(line))
        expected = (_READING | _CHANGING)[request.job]
        given: dict[str, Any] = dict.fromkeys(expected.keys() & _OPTIONAL)
        given = given | request.arguments
        if (
            request.passphrase is None
            and given.keys() == expected.keys()
            and all(type(given[name]) in types for name, types in expected.items())
        ):
            maps = given.keys() & _VALUES.keys()
            if all(type(value) in _VALUES[name] for name in maps for value in given[name].values()):
                return request
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        pass
    raise PoolError("the pool's owner does not understand the request; is it an older ldpcfs?")
