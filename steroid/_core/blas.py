"""Keeping BLAS to one thread inside our own worker threads, and leaving the user's setting as it was.

MKL and OpenMP builds have a limit for each thread, so a worker sets its own, and it ends with the worker.
Other builds have one limit for the process. That is lowered by the first call to need it, and put back by
the last.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock, Thread
from typing import Any


class _SharedLimit:
    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._before: dict[Any, int] = {}

    def allowed(self) -> list[int]:
        """What the user allows each library, whether or not it is limited just now."""
        with self._lock:
            return [self._before.get(library) or int(library.num_threads) for library in _libraries()]

    @property
    def is_limited(self) -> bool:
        return self._users > 0

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        try:
            with self._lock:
                self._users += 1
                if self._users == 1:
                    self._lower()
            yield
        finally:
            with self._lock:
                self._users = max(0, self._users - 1)
                if not self._users:
                    self._restore()

    def after_fork(self) -> None:
        """The child has none of the threads that were to put the limit back."""
        self._lock, self._users = Lock(), 0
        self._restore()

    def _lower(self) -> None:
        for library in _libraries():
            if not _is_per_thread(library) and library.num_threads > 1:
                self._before[library] = int(library.num_threads)
                _set(library, 1)

    def _restore(self) -> None:
        for library, threads in self._before.items():
            if library.num_threads == 1:  # or else the user has chosen anew
                _set(library, threads)
        self._before.clear()


BLAS = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BLAS.after_fork)


def limit_this_thread() -> None:
    for library in filter(_is_per_thread, _libraries()):
        library.set_num_threads(1)


def _set(library: Any, threads: int) -> None:
    """threadpoolctl obeys only the first living thread to set a limit. So one that ends at once sets it.

    That fails if the calling thread is already that first one.
    """
    setter = Thread(target=library.set_num_threads, args=(threads,))
    setter.start()
    setter.join()
    if library.num_threads != threads:
        library.set_num_threads(threads)


def _is_per_thread(library: Any) -> bool:
    kind, layer = library.internal_api, getattr(library, "threading_layer", None)
    return kind == "mkl" or (kind, layer) == ("openblas", "openmp")


@cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
