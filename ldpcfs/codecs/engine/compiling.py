"""How our loops are compiled, and kept on disk between runs."""

import contextlib
import functools
import hashlib
import inspect
import io
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numpy.typing import NDArray

from . import blocks

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., object])
_DIGEST_BYTES = 32


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL while running, and cache the result on disk."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True)(function)
    with contextlib.suppress(RuntimeError, OSError):  # There is nowhere that we may cache.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inner(function: Function) -> Function:
    """For what only compiled functions of the same file call. It is cached as part of them."""
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
    return cast(Function, dispatcher)


class _Cache(FunctionCache):
    """Whatever is wrong with the cache costs only the time to compile."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _blocks_digest()
        name = f"checked.{self._impl.filename_base}"  # numba's own reader must not find them.
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)


class _CheckedFiles(IndexDataCacheFile):
    """numba neither syncs nor checks its files, and runs the machine code in them.

    So each ends with its digest, and code is stored with what it was compiled from: a crash, or
    two processes that save at once, can leave an index pointing at other code.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._origin(key), data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[1] if entry and entry[0] == self._origin(key) else None

    def _origin(self, key: Any) -> tuple[object, ...]:
        return self._index_name, self._source_stamp, self._version, key

    def _load_index(self) -> Any:
        return super()._load_index() if _is_intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextlib.contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())


@functools.cache
def _blocks_digest() -> bytes:
    """numba notices a change only in the function's own file, but it also inlines these."""
    return hashlib.sha256(inspect.getsource(blocks).encode()).digest()


def _is_intact(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            content = file.read()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]
