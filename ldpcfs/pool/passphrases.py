"""From a passphrase to the master key. `cryptography` is loaded only for an encrypted pool."""

from typing import TYPE_CHECKING

from ..format.labels import ENCRYPTION
from ..members.member import Members
from ..support.errors import KeyNeeded, PoolError

if TYPE_CHECKING:
    from ..format.keys import MasterKey


def new_key(members: Members, passphrase: bytes | None) -> "MasterKey | None":
    """With a passphrase, makes a new pool an encrypted one."""
    if passphrase is None:
        return None
    from ..format.keys import MasterKey

    key = MasterKey()
    members.wrapped_key = key.wrap(passphrase)
    members.features |= {ENCRYPTION}
    return key


def unlock(
    members: Members, passphrase: bytes | None, may_stay_locked: bool = False
) -> "MasterKey | None":
    if passphrase is None:
        if members.is_encrypted and not may_stay_locked:
            raise KeyNeeded
        return None
    if not members.is_encrypted:  # Or whoever swapped the disks for plain ones would get our data.
        raise PoolError("a passphrase or key file was given, but the pool is not encrypted")
    from ..format.keys import MasterKey

    return MasterKey.unwrap(members.wrapped_key, passphrase)
