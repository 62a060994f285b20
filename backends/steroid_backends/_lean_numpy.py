"""NumPy as an Array API namespace, without the Python wrappers around its most used functions.

On a small tensor those wrappers cost more than the arithmetic.
"""

from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import numpy as np


@lru_cache(maxsize=32)
def _grid(shape: tuple[int, ...]) -> tuple[Any, ...]:
    return np.indices(shape, sparse=True)


def _take_along_axis(array: Any, indices: Any, axis: int = -1) -> Any:
    grid = list(_grid(array.shape))
    grid[axis] = indices
    return array[tuple(grid)]


def _flip(array: Any, axis: int) -> Any:
    return array[(slice(None),) * (axis % array.ndim) + (slice(None, None, -1),)]


lean_numpy: Any = ModuleType("numpy")
vars(lean_numpy).update(
    {name: value for name, value in vars(np).items() if name == "__array_namespace_info__" or name[0] != "_"},
    all=partial(np.logical_and.reduce, axis=None),
    any=partial(np.logical_or.reduce, axis=None),
    max=partial(np.maximum.reduce, axis=None),
    min=partial(np.minimum.reduce, axis=None),
    sum=partial(np.add.reduce, axis=None),
    count_nonzero=partial(np.add.reduce, axis=None, dtype=np.int64),  # of masks
    takes_any_shape=True,  # for the indices of `take`; the standard asks for one axis
    zeros_like=lambda array, dtype=None: np.zeros(array.shape, dtype or array.dtype),
    flip=_flip,
    argmax=np.ndarray.argmax,
    argsort=np.ndarray.argsort,
    astype=lambda array, dtype, copy=True: array.astype(dtype, copy=copy),
    permute_dims=np.ndarray.transpose,
    reshape=np.ndarray.reshape,
    take=np.ndarray.take,
    take_along_axis=_take_along_axis,
)
