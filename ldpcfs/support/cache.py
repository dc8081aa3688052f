"""A bounded cache whose hits cost one dictionary look-up."""

from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Cache(dict[Key, Value]):
    """Indexing it loads what is absent. It keeps at least the `size` entries used last, and at
    most twice as many. Not thread-safe.
    """

    def __init__(
        self,
        size: int,
        load: Callable[[Key], Value],
        before_eviction: Callable[[], None] = lambda: None,
    ) -> None:
        self._size, self._load, self._before_eviction = size, load, before_eviction
        self._old: dict[Key, Value] = {}

    def __missing__(self, key: Key) -> Value:
        value = self._old.pop(key) if key in self._old else self._load(key)
        self.put(key, value)
        return value

    def put(self, key: Key, value: Value) -> None:
        if len(self) >= self._size and key not in self:
            self._before_eviction()
            self._old = dict(self)
            self.clear()
        self[key] = value

    def peek(self, key: Key) -> Value | None:
        """Loads nothing."""
        return self.get(key, self._old.get(key))

    def drop_all(self) -> None:
        self.clear()
        self._old = {}

    def drop(self, key: Key) -> None:
        self.pop(key, None)
        self._old.pop(key, None)
