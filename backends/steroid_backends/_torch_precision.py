"""Full float32 products, whatever the program around steroid has chosen. TF32 keeps only three digits."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any

import torch


class _Precision:
    """The setting belongs to the process. The first call to enter changes it, and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._overall: str | None = None
        self._each: list[tuple[Any, str]] = []
        self._raised: list[str] = []

    @contextmanager
    def full(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._raise()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users = max(0, self._users - 1)
                if not self._users:
                    self._restore()

    def _raise(self) -> None:
        # From PyTorch 2.9 each library has a setting of its own, beside the overall one.
        libraries: tuple[Any, ...] = (
            torch.backends.cuda.matmul,
            getattr(torch.backends.mkldnn, "matmul", None),
        )
        self._each = [(own, own.fp32_precision) for own in libraries if hasattr(own, "fp32_precision")]
        self._overall = None
        with suppress(RuntimeError):  # it cannot be read once those contradict it
            self._overall = torch.get_float32_matmul_precision()
        if self._overall not in (None, "highest"):
            torch.set_float32_matmul_precision("highest")
        for own, precision in self._each:
            if precision not in _FULL:
                own.fp32_precision = "ieee"
        self._raised = _settings(self._each)

    def after_fork(self) -> None:
        """The child has none of the threads that were to restore it."""
        if self._users:
            self._restore()
        self._lock, self._users = Lock(), 0

    def _restore(self) -> None:
        if _settings(self._each) != self._raised:  # the user has chosen anew
            return
        if self._overall not in (None, "highest"):
            torch.set_float32_matmul_precision(str(self._overall))
        for own, precision in self._each:
            if own.fp32_precision != precision:
                # This follows the general setting, if that is where it came from.
                own.fp32_precision = "none"
            if own.fp32_precision != precision:
                own.fp32_precision = precision


def _settings(each: list[tuple[Any, str]]) -> list[str]:
    settings = [own.fp32_precision for own, _ in each]
    with suppress(RuntimeError):
        settings.append(torch.get_float32_matmul_precision())
    return settings


_FULL = ("none", "ieee")
_PRECISION = _Precision()
full_precision = _PRECISION.full
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PRECISION.after_fork)
