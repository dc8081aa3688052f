"""The working copy as a whole: its tables by subject, and the changes that await a commit."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from ..format.tables import Row, Table
from . import kept_copy
from .audit import Audit
from .connection import Changes, Connection
from .extents import ExtentRows
from .members import MemberRows
from .namespace import Namespace
from .packs import PackRows
from .privacy import Decoder, EnclosingEncoder, Encoder
from .references import References
from .retention import Retention
from .settings import Settings
from .stripes import StripeRows
from .usage import Usage

if TYPE_CHECKING:
    from ..format.keys import MasterKey


class Database:
    def __init__(
        self, key: "MasterKey | None" = None, is_encrypted: bool = False, kept: str = ""
    ) -> None:
        self._connection = connection = Connection(key is not None, kept)
        self.key, self.locked = key, is_encrypted and key is None
        self._decoder = Decoder(key, connection.replay) if is_encrypted else None
        self.encoder = Encoder()
        """Its callers take turns, in the order of the frames."""
        if key:
            self.encoder = EnclosingEncoder.of_new_pool(key)
        self.settings = Settings(connection)
        self.members = MemberRows(connection)
        self.stripes = StripeRows(connection)
        self.extents = ExtentRows(connection)
        self.packs = PackRows(connection)
        self.references = References(connection, self.settings)
        self.usage = Usage(connection, self.references)
        self.namespace = Namespace(connection, self.settings)
        self.retention = Retention(connection, self.namespace, self.extents)

    @property
    def broken(self) -> str | None:
        """Why the copy can no longer be trusted. Nothing is read or committed from it then."""
        return self._connection.broken

    @property
    def changed_rows(self) -> int:
        return self._connection.changed_rows

    def distrust(self, error: BaseException) -> None:
        self._connection.distrust(error)

    def replay(self, batches: memoryview) -> None:
        """Apply changes that are on the disks already. Raises ValueError if they are malformed."""
        (self._decoder or self._connection).replay(batches)

    def end_replay(self) -> None:
        """Raises PoolError if the pool is encrypted, and the changes were not authentic."""
        if self._decoder:
            self.encoder = self._decoder.finish()

    def build_indexes(self) -> None:
        self._connection.build_indexes()

    def redo(self, batches: memoryview, tables: Sequence[Table]) -> None:
        """Make the changes to these tables as new ones, which the next commit takes."""
        self._connection.redo(batches, tables)

    def take_changes(self) -> Changes:
        return self._connection.take_changes()

    def take_changes_to(self, tables: Sequence[Table], keys: Collection[int]) -> Changes:
        """Only those to the rows of these tables whose first column is one of `keys`."""
        return self._connection.take_changes_to(tables, keys)

    def uncommitted(self, tables: Sequence[Table]) -> bytes:
        return self._connection.uncommitted(tables).encode()

    def rows_after(self, table: Table, last: Row | None, limit: int) -> list[Row]:
        return self._connection.rows_after(table, last, limit)

    def audit(self, everything: bool) -> Audit:
        return Audit(self._connection, everything)

    def keep(self, pool: str, head: int, checkpoint_bytes: int) -> None:
        """For the next mount, if it is large and holds exactly what leads to the frame `head`."""
        if self.key is None and not self.locked:
            size = self._connection.size_if_committed()
            kept_copy.keep(pool, head, checkpoint_bytes, size, self._connection.copy_to)

    def close(self) -> None:
        self._connection.close()
