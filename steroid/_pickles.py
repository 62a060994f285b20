"""Pickles name the module that defines a class, so a module's name outlives the module."""

import sys

# Modules of release 0.1 that are gone. The package itself has every name that was pickled from them.
_RETIRED = ("_decompose.paper", "_decompose.result", "_low_rank.eigenpairs", "_tensors.symmetric")


def keep_loadable() -> None:
    sys.modules.update({f"steroid.{name}": sys.modules["steroid"] for name in _RETIRED})
