"""Named numbers. One that is absent is 0."""

import re
from collections.abc import Mapping

from ..format.tables import SETTINGS
from .connection import Connection


class Settings:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def get(self, name: str, absent: int = 0) -> int:
        rows = self._connection.query("SELECT value FROM settings WHERE name = ?", name.encode())
        return int(rows[0][0]) if rows else absent

    def set(self, name: str, value: int) -> None:
        self._connection.put(SETTINGS, (name.encode(), value))

    def numbered(self, prefix: str) -> dict[int, int]:
        """Those whose names are the prefix and a number, by that number."""
        start, sql = prefix.encode(), "SELECT * FROM settings WHERE name > ? AND name < ?"
        rows = self._connection.query(sql, start, start + b":")
        found = ((name[len(start) :], value) for name, value in rows)
        return {int(key): value for key, value in found if re.fullmatch(rb"-?\d{1,19}", key)}

    def replace_numbered(self, prefix: str, values: Mapping[int, int]) -> None:
        """Changes only the rows that differ."""
        known = self.numbered(prefix)
        for key in sorted(known.keys() | values.keys()):
            if (value := values.get(key, 0)) == known.get(key, 0):
                continue
            if value:
                self.set(f"{prefix}{key}", value)
            else:
                self._connection.delete(SETTINGS, (f"{prefix}{key}".encode(),))
