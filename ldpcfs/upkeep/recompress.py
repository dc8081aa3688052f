"""Changing a pool's compression, for new data and for what is there."""

from ..format.labels import ZSTD
from ..format.packs import COMPRESSIONS
from ..pool.pool import Pool
from ..support.errors import PoolError
from ..support.progress import Progress
from ..support.text import size_text


def recompress(pool: Pool, compression: str, progress: Progress) -> None:
    store, members = pool.store, pool.members
    if compression not in COMPRESSIONS:
        raise PoolError(f"there is no compression {compression}")
    pool.require_writable()
    if len(members.writable()) < store.stripes.current.width:
        raise PoolError("the new stripes would lack disks that are out of use; repair first")
    if compression == ZSTD:
        if members.version == 1:
            raise PoolError("compression needs format 2; run `ldpcfs upgrade POOL` first")
        pool.enable_feature(ZSTD)
    elif (short := store.repacker.growth_without_compression() - store.usage()[1]) > 0:
        raise PoolError(f"the data would not fit: free {size_text(short)} first. Nothing was moved")
    store.repacker.set_compression(compression)
    if not store.repacker.convert(progress):
        raise PoolError(
            "some data cannot be rewritten, because it is lost; delete or overwrite the files "
            "that `ldpcfs scrub` names, then run this again"
        )
