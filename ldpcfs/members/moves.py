"""From where one disk has gone to where the others would be, had they gone along. No I/O."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..format.labels import Whereabouts


class Move(NamedTuple):
    """What was below the directory `old` is now below `new`."""

    old: str
    new: str
    old_mount_point: str
    new_mount_point: str

    def apply_to(self, places: Iterable[Whereabouts]) -> Iterator[Whereabouts]:
        """Places that the move does not affect are left out."""
        for place in places:
            if (location := self._translate(place.location)) != place.location:
                if place.mount_point == self.old_mount_point:
                    mount_point = self.new_mount_point
                else:
                    mount_point = self._translate(place.mount_point)
                yield Whereabouts(place.id, location, mount_point)

    def _translate(self, path: str) -> str:
        return self.new + path[len(self.old) :] if path.startswith(f"{self.old}/") else path


def move_of(home: Whereabouts, location: str, mount_point: str) -> Move:
    """The disk itself may have been renamed. Directories that kept their names went with it."""
    old, new = home.location.split("/")[:-1], location.split("/")[:-1]
    while len(old) > 1 and len(new) > 1 and old[-1] == new[-1]:
        del old[-1], new[-1]
    return Move("/".join(old), "/".join(new), home.mount_point, mount_point)
