"""A filesystem that spreads files over several disks with an erasure code.

The public API is the names in `__all__`, here and in `ldpcfs.codecs`. All else may change.
"""

import logging
from typing import TYPE_CHECKING, Any

from .support.errors import PoolError

if TYPE_CHECKING:
    from .api.volume import Volume, open_pool

__all__ = ["PoolError", "Volume", "open_pool"]

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .api import volume  # It loads numpy, which most commands do without.

    return getattr(volume, name)
