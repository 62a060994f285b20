"""One thread-safe cache for index tables and their device copies, bounded in bytes.

The oldest entries leave first. Unlike least-recently-used order, that lets a hit go without the lock,
and a small problem makes dozens of hits.
"""

import math
from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import Any, TypeVar

_ENTRY_OVERHEAD = 1024

T = TypeVar("T")


class Cache:
    def __init__(self, capacity: int) -> None:
        self.capacity, self.used = capacity, 0
        self._entries: dict[Hashable, Any] = {}
        self._lock = Lock()
        self.get = self._entries.get

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        value: T | None = self.get(key)
        if value is None:
            value = build()  # outside the lock, since tables are built from other tables
            with self._lock:
                if key not in self._entries and _size(value) <= self.capacity:
                    self._entries[key] = value
                    self.used += _size(value)
                while self.used > self.capacity:
                    self.used -= _size(self._entries.pop(next(iter(self._entries))))
        return value

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.used = 0


def _size(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_size, value))
    return _ENTRY_OVERHEAD + 8 * int(math.prod(getattr(value, "shape", ())))


CACHE = Cache(256 * 2**20)


def cached(build: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of hashable positional arguments. Callers must not write to its result."""

    @wraps(build)
    def lookup(*args: Hashable) -> T:
        value: T | None = CACHE.get((lookup, args))
        return CACHE.remember((lookup, args), lambda: build(*args)) if value is None else value

    return lookup
