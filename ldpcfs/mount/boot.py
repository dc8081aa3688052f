"""The systemd service, and the fstab line, that mount a pool at boot.

Both come after the drives, so at shutdown they go before them. Neither requires a drive, or names
one as its source, which systemd would take for a requirement: a pool must start without any one.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from ..disks.locations import is_url
from .mount_points import KIND

_STOP_TIME = "5min"


@dataclass(frozen=True)
class Boot:
    pool: str
    mount_point: str
    options: Sequence[str]
    hints: Sequence[str]
    drives: Sequence[str]
    """The mount points of the filesystems that hold disks."""

    @property
    def unit_name(self) -> str:
        return f"ldpcfs-{re.sub(r'[^A-Za-z0-9]+', '-', self.mount_point).strip('-')}.service"

    def service(self, program: str, user: str | None) -> str:
        wanted = [*map(_mount_unit, self.drives), *["network-online.target"] * self._is_remote()]
        mount = [_words(program, "mount", f"pool={self.pool}", self.mount_point)]
        mount += [_words("-o", option) for option in self._options()]
        needed = _words(os.path.dirname(self.mount_point), program).replace("$$", "$")
        return "\n".join(
            [
                "[Unit]",
                f"Description=ldpcfs pool at {_words(self.mount_point).replace('$$', '$')}",
                "# Wanted, not required: a dead drive must not keep the pool from starting.",
                *([f"Wants={' '.join(wanted)}"] if wanted else []),
                f"After={' '.join(['local-fs.target', *wanted])}",
                f"RequiresMountsFor={needed}",
                "",
                "[Service]",
                "Type=forking",
                *([f"User={user}"] if user else []),
                "ExecStart=" + " \\\n    ".join(mount),
                "# If the mount is busy this fails, and the SIGTERM that follows ends it cleanly.",
                f"ExecStop=-{_words(program, 'unmount', self.mount_point)}",
                f"TimeoutSec={_STOP_TIME}",
                "",
                "[Install]",
                "WantedBy=multi-user.target",
            ]
        )

    def fstab_line(self) -> str:
        options = ["nofail", *["_netdev"] * self._is_remote(), *self._options()]
        options.append(f"x-systemd.mount-timeout={_STOP_TIME}")
        for drive in self.drives:
            is_plain = re.fullmatch(r"[\w/.-]+", drive, re.ASCII)
            options.append(f"x-systemd.after={drive if is_plain else _mount_unit(drive)}")
        fields = f"pool={self.pool}", self.mount_point, KIND, ",".join(options), "0", "0"
        return " ".join(re.sub(r"[ \t\\]", lambda it: f"\\{ord(it[0]):03o}", it) for it in fields)

    def _options(self) -> list[str]:
        places = (quote(os.fsencode(hint), safe="/=:@") for hint in self.hints)
        return [*self.options, *(f"disk={place}" for place in places)]

    def _is_remote(self) -> bool:
        return any(map(is_url, self.hints))


def _mount_unit(point: str) -> str:
    """As `systemd-escape --path --suffix=mount`."""
    name = re.sub(
        rb"^\.|[^\w/:.]", lambda it: b"\\x%02x" % it[0][0], os.fsencode(point).strip(b"/")
    )
    return f"{name.decode().replace('/', '-')}.mount"


def _words(*words: str) -> str:
    """Quoted for a command line in a unit."""

    def quoted(word: str) -> str:
        word = word.replace("%", "%%").replace("$", "$$")
        if re.fullmatch(r"[\w/.,=:@%+-]+", word):
            return word
        return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'

    return " ".join(map(quoted, words))
