"""Checks of an array's values.

They look behind the backend's boundary, so `vmap` and `grad` do not hinder them.
"""

import numpy as np

from steroid._core.arrays import Array, namespace
from steroid._core.errors import InputError
from steroid._core.workspace import Workspace


def refuse_if(mask: Array, message: str) -> None:
    """Raise if any entry is true. Under `jax.jit` there are no values yet, and nothing is checked."""

    def check(mask: Array) -> tuple[()]:
        if bool(namespace(mask).any(mask)):
            raise InputError(message)
        return ()

    if isinstance(mask, np.ndarray | np.generic):
        check(mask)
    elif (ws := Workspace.of(mask)).has_values(mask):
        ws.isolated(check, mask)


def require_finite(array: Array, name: str) -> None:
    refuse_if(~namespace(array).isfinite(array), f"{name} contains NaN or infinite values")
