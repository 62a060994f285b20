"""NumPy for crowds: thousands of members along the first axis, each a tiny matrix.

With the usual memory order, NumPy's inner loops would be three elements long. These functions return
arrays of the usual shapes in which the *first* axis runs fastest. Arithmetic keeps that order, so every
inner loop runs across the members. Any other order is still correct, only slower.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from steroid_backends._lean_numpy import lean_numpy

_FEWEST = 48  # with fewer members, one LAPACK call each is quicker than a loop over pivots
_LONGEST_PRODUCT = 1500  # multiplications per member; for more, one BLAS call each is quicker


def is_crowd(array: Any) -> bool:
    return array.ndim == 3 and len(array) >= _FEWEST and array.strides[0] == array.itemsize


def _members_last(array: Any) -> Any:
    return array.transpose(*range(1, array.ndim), 0)


def _members_first(array: Any) -> Any:
    return array.transpose(-1, *range(array.ndim - 1))


def _arranged(array: Any) -> Any:
    """With the members last, and next to each other in memory."""
    turned = _members_last(array)
    return turned if array.strides[0] == array.itemsize else np.ascontiguousarray(turned)


def _take(array: Any, indices: Any, axis: int = 0) -> Any:
    axis %= array.ndim
    if axis == 0:
        return _members_first(_members_last(array).take(indices, axis=-1))
    return _members_first(_arranged(array).take(indices, axis=axis - 1))


def _reshape(array: Any, shape: tuple[int, ...]) -> Any:
    if not shape or array.shape[:1] != shape[:1]:
        return array.reshape(shape)
    return _members_first(_members_last(array).reshape(*shape[1:], shape[0]))


def _concat(arrays: Sequence[Any], axis: int = 0) -> Any:
    joined = np.concatenate([_members_last(array) for array in arrays], axis=axis % arrays[0].ndim - 1)
    return _members_first(np.ascontiguousarray(joined))


def _multiply(left: Any, right: Any) -> Any:
    """An outer product leaves NumPy free to choose the order, so it is told."""
    right = right.reshape((1,) * (left.ndim - right.ndim) + right.shape)
    return _members_first(np.multiply(_members_last(left), _members_last(right), order="C"))


def _matmul(left: Any, right: Any) -> Any:
    if left.ndim < 3 or left.shape[:-2] != right.shape[:-2] or len(left) < _FEWEST:
        return left @ right
    if left.shape[-2] * left.shape[-1] * right.shape[-1] > _LONGEST_PRODUCT:
        return _members_first(_arranged(np.ascontiguousarray(left) @ np.ascontiguousarray(right)))
    return _members_first(np.einsum("...ikb,...kjb->...ijb", _arranged(left), _arranged(right), order="C"))


def eliminate(matrices: Any, targets: Any) -> Any:
    """Solve symmetric systems (B, m, m) by Cholesky's method without roots, for all members at once.

    There is no pivoting. An indefinite system is solved unless a leading minor is singular.
    """
    left, right, size = _members_last(matrices), _members_last(targets), matrices.shape[1]
    rows = np.empty((size, size + right.shape[1], len(matrices)), matrices.dtype)  # each over its pivot
    pivots = np.empty_like(rows[:, 0])
    for k, row in enumerate(rows):
        row[k:size], row[size:] = left[k, k:], right[k]
        if k:
            row[k:] -= np.einsum("ib,ijb->jb", rows[:k, k] * pivots[:k], rows[:k, k:])
        pivots[k] = row[k]
        row[k + 1 :] *= 1 / pivots[k]
    solution = rows[:, size:]
    for k in range(size - 1, 0, -1):
        solution[:k] -= rows[:k, k, None] * solution[k]
    return _members_first(solution)


crowded_numpy: Any = ModuleType("numpy")
vars(crowded_numpy).update(
    vars(lean_numpy),
    take=_take,
    takes_any_shape=False,
    reshape=_reshape,
    concat=_concat,
    multiply=_multiply,
    matmul=_matmul,
    zeros_like=np.zeros_like,
)
