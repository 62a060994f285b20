"""CPU threads, for the chunks of a batch and the slices of a large product."""

import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from steroid._core.progress import Progress

T = TypeVar("T")


class _Blas:
    """The number of BLAS threads belongs to the process, so overlapping calls share one limit on it."""

    def __init__(self) -> None:
        self._lock, self._users, self._allowed = Lock(), 0, 1
        self._limit: Any = None

    def allowed(self) -> int:
        """What the user allows, whether or not it is limited just now."""
        with self._lock:
            return self._allowed if self._users else _blas_threads()

    @property
    def is_limited(self) -> bool:
        return self._users > 0

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._allowed, self._limit = _blas_threads(), _libraries().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


BLAS = _Blas()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    return min((int(library["num_threads"]) for library in _libraries().info()), default=os.cpu_count() or 1)


def default_workers() -> int:
    """As many as BLAS may use. Inside a Dask task, Dask is already using the cores."""
    frame = inspect.currentframe() if "dask" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(("dask.", "distributed.")):
            return 1
        frame = frame.f_back
    return BLAS.allowed()


def in_threads(
    work: Callable[[slice], T], chunks: Sequence[slice], workers: int, progress: Progress
) -> list[T]:
    """The results in order. An error or Ctrl-C stops every thread at its next step."""
    with ThreadPoolExecutor(workers, "steroid") as pool:
        try:
            futures = [pool.submit(work, chunk) for chunk in chunks]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        except BaseException:
            progress.cancelled = True
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


@contextmanager
def shared_map() -> Iterator[Callable[..., Iterator[Any]]]:
    """A `map` that uses the cores in place of BLAS, unless other threads have them already."""
    workers = 1 if BLAS.is_limited else default_workers()
    if workers == 1:
        yield map
        return
    with BLAS.on_one_thread(), ThreadPoolExecutor(workers, "steroid") as pool:
        yield pool.map
