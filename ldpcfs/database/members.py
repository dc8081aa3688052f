"""The tables of members and of sessions."""

from typing import NamedTuple

from ..format.tables import MEMBERS, SESSIONS
from .connection import Connection


class MemberRow(NamedTuple):
    slot: int
    id: bytes
    flags: int
    errors: int


class MemberRows:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def all(self) -> list[MemberRow]:
        return [MemberRow(*row) for row in self._connection.query("SELECT * FROM members")]

    def put(self, row: MemberRow) -> None:
        self._connection.put(MEMBERS, row)

    def remove(self, slot: int) -> None:
        self._connection.delete(MEMBERS, (slot,))

    def sessions(self) -> list[tuple[int, int]]:
        """The first sequence and the number of each, in order."""
        return self._connection.query("SELECT * FROM sessions ORDER BY first_sequence")

    def add_session(self, first_sequence: int, session: int) -> None:
        self._connection.put(SESSIONS, (first_sequence, session))
