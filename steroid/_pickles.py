"""Pickles name the module that defines a class, so a module's name outlives the module."""

import inspect
import sys
from collections.abc import Iterable
from typing import Any

# Modules that pickles of release 0f26cf7 name, and where their contents are now.
_MOVED = {
    "_base.errors": "steroid",
    "_decompose.paper": "steroid",
    "_decompose.result": "steroid",
    "_files.load": "steroid._io.load",
    "_files.save": "steroid",
    "_kernels.portable": "steroid",
    "_kernels.protocol": "steroid",
    "_kernels.registry": "steroid",
    "_low_rank.eigenpairs": "steroid",
    "_tensors.entries": "steroid._tensor.entries",
    "_tensors.symmetric": "steroid",
}


def keep_loadable(public: Iterable[Any]) -> None:
    """Let old pickles find their classes, and let new ones name only `steroid`."""
    sys.modules.update({f"steroid.{old}": sys.modules[new] for old, new in _MOVED.items()})
    for item in filter(callable, public):
        item.__module__ = "steroid"
        for member in vars(item).values():  # doctest skips a method that is not of its class's module
            method = getattr(member, "__func__", member)
            if inspect.isfunction(method) and method.__module__.startswith("steroid."):
                method.__module__ = "steroid"
