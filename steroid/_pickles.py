"""Pickles name the module that defines a class, so a module's name outlives the module."""

import inspect
import sys
from collections.abc import Iterable
from typing import Any

# Modules of release 0.1 that are gone. The package itself has every name that was pickled from them.
_RETIRED = ("_decompose.paper", "_decompose.result", "_low_rank.eigenpairs", "_tensors.symmetric")


def keep_loadable(public: Iterable[Any]) -> None:
    """Let old pickles find their classes, and let new ones name only `steroid`."""
    sys.modules.update({f"steroid.{name}": sys.modules["steroid"] for name in _RETIRED})
    for item in filter(callable, public):
        item.__module__ = "steroid"
        for member in vars(item).values():  # doctest skips a method that is not of its class's module
            method = getattr(member, "__func__", member)
            if inspect.isfunction(method) and method.__module__.startswith("steroid."):
                method.__module__ = "steroid"
