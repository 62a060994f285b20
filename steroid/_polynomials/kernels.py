"""The monomials of Volterra kernels."""

from typing import Any

import numpy as np

from steroid._core.arrays import Array, HostArray
from steroid._core.errors import InputError
from steroid._core.memory import Budget
from steroid._core.workspace import Workspace, floats


def volterra_terms(kernels: Any) -> tuple[HostArray, Array]:
    """Return the exponents (terms, memory) and the coefficients (terms,) of kernels of orders 0, 1, 2, ..."""
    if not isinstance(kernels, list | tuple):
        raise InputError("kernels must be a list of those of orders 0, 1, 2 and so on; None skips one")
    arrays = {order: _checked(kernel, order) for order, kernel in enumerate(kernels) if kernel is not None}
    memory = max((array.shape[0] for array in arrays.values() if array.ndim), default=0)
    if memory == 0:
        raise InputError("kernels must have one of order 1 or more; the first of the list is the constant")
    ws = Workspace.of(arrays[max(arrays)])
    exponents = []
    coefficients = []
    with ws.scope():
        for order, array in arrays.items():
            lags, owners = _monomials(tuple(array.shape), memory)
            entries = ws.xp.reshape(ws.accept(array, f"the kernel of order {order}"), (-1, 1))
            coefficients.append(ws.add_rows(entries, ws.from_host(owners), len(lags))[:, 0])
            exponents.append(np.sum(lags[..., None] == np.arange(memory), axis=1))
        return np.vstack(exponents), ws.xp.concat(coefficients)


def _checked(kernel: Any, order: int) -> Array:
    name = f"the kernel of order {order}"
    array = floats(kernel.to_dense() if hasattr(kernel, "to_dense") else kernel, name)
    if array.ndim != order or len(set(array.shape)) > 1:
        raise InputError(
            f"{name} must have {order} axes of one length, not the shape {tuple(array.shape)}; the list "
            "begins at order 0, and None skips one"
        )
    return array


def _monomials(shape: tuple[int, ...], memory: int) -> tuple[HostArray, HostArray]:
    """The distinct sorted tuples (m, order) of lags in a kernel of this shape, and the one of each entry."""
    if not shape:
        return np.zeros((1, 0), int), np.zeros(1, int)
    Budget().require(int(np.prod(shape)) * (24 * len(shape) + 8 * memory // len(shape)), "these kernels")
    lags = np.sort(np.indices(shape).reshape(len(shape), -1), axis=0)
    _, firsts, owners = np.unique(
        np.ravel_multi_index(tuple(lags), shape), return_index=True, return_inverse=True
    )
    return lags.T[firsts], owners
