"""A filesystem that spreads files over several disks with an erasure code.

The public API is the names in `__all__`, here and in `ldpcfs.codecs`. All else may change.
"""

# Every command imports this before it can handle signals, so it imports nothing, not even `typing`.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from .api.snapshots import Snapshot
    from .api.volume import Volume, open_pool
    from .support.errors import PoolError

__all__ = ["PoolError", "Snapshot", "Volume", "open_pool"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "PoolError":
        from .support import errors

        return errors.PoolError
    from .api import volume  # It loads numpy, which most commands do without.

    return getattr(volume, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
