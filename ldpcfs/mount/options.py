"""The options of `mount -o`."""

import math
from dataclasses import dataclass, field

_FOR_FUSE = {
    *("allow_other", "allow_root", "dev", "nodev", "suid", "nosuid", "exec", "noexec"),
    *("sync", "async", "dirsync"),
}
_FOR_MOUNT_ITSELF = {
    *("defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser"),
    *("default_permissions", "nodiratime", ""),
}


@dataclass
class MountOptions:
    read_only: bool = False
    keeps_atime: bool = True
    adds_acls: bool = False
    syncs_all: bool = False
    syncs_names: bool = False
    seconds: dict[str, float] = field(default_factory=dict)
    """`deadline` and `scrub_interval`, where they are given."""
    for_fuse: list[str] = field(default_factory=list)


def parse_options(text: str) -> MountOptions:
    """Raises ValueError, with a message for the user."""
    options = MountOptions()
    for option in map(str.strip, text.split(",")):
        name, _, value = option.partition("=")
        if option in ("ro", "rw"):
            options.read_only = option == "ro"
        elif option in ("noatime", "atime", "relatime"):
            options.keeps_atime = option != "noatime"
        elif option == "acl":
            options.adds_acls = True
        elif name in ("deadline", "scrub_interval"):
            options.seconds[name] = _seconds(name, value)
        elif option in _FOR_FUSE:
            options.for_fuse.append(option)
            options.syncs_names |= option == "dirsync"
            if option in ("sync", "async"):
                options.syncs_all = option == "sync"
        elif option not in _FOR_MOUNT_ITSELF and not name.startswith(("x-", "comment")):
            raise ValueError(f"there is no mount option {option!r}")
    return options


def _seconds(name: str, value: str) -> float:
    units = {"s": 1, "m": 60, "h": 3600, "d": 86400}
    try:
        seconds = float(value[:-1]) * units[value[-1]] if value[-1:] in units else float(value)
    except ValueError:
        seconds = -1
    if (
        not math.isfinite(seconds)
        or seconds < 0
        or (name == "deadline" and not 0 < seconds <= 3600)
    ):
        raise ValueError(f"{name} must be a time such as 30s, 12h or 7d, not {value!r}")
    return seconds
