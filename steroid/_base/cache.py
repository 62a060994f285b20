"""One thread-safe cache for index tables and their device copies, bounded in bytes."""

import math
from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import Any, TypeVar

from cachetools import LRUCache

CAPACITY = 256 * 2**20
_ENTRY_OVERHEAD = 512

T = TypeVar("T")


def _size(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_size, value))
    return _ENTRY_OVERHEAD + 8 * int(math.prod(getattr(value, "shape", ())))


_entries: LRUCache[Hashable, Any] = LRUCache(CAPACITY, getsizeof=_size)
_lock = Lock()


def remember(key: Hashable, build: Callable[[], T]) -> T:
    with _lock:
        value: T | None = _entries.get(key)
    if value is None:
        value = build()  # outside the lock, since tables are built from other tables
        if _size(value) <= CAPACITY:
            with _lock:
                _entries[key] = value
    return value


def cached(build: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of hashable positional arguments. Callers must not write to its result."""

    @wraps(build)
    def lookup(*args: Hashable) -> T:
        return remember((build, args), lambda: build(*args))

    return lookup
