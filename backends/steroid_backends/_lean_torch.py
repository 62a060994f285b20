"""PyTorch as an Array API namespace, without the work that array-api-compat does for cases we never have.

Its wrappers handle negative indices and mixed types. On a GPU that costs launches, and on a CPU time.
"""

from types import ModuleType
from typing import Any

import array_api_compat.torch
import torch
from torch import Tensor


def _take(array: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    return array.index_select(axis, indices)


def _take_along_axis(array: Tensor, indices: Tensor, axis: int = -1) -> Tensor:
    axis %= array.ndim
    pairs = enumerate(zip(array.shape, indices.shape, strict=True))
    shape = [-1 if at == axis else own if other == 1 else other for at, (own, other) in pairs]
    return array.expand(shape).gather(axis, indices.expand(shape))


def _maximum(array: Tensor, other: Any) -> Tensor:
    return torch.maximum(array, other) if isinstance(other, Tensor) else array.clamp_min(other)


def _minimum(array: Tensor, other: Any) -> Tensor:
    return torch.minimum(array, other) if isinstance(other, Tensor) else array.clamp_max(other)


lean_torch: Any = ModuleType("array_api_compat.torch")
vars(lean_torch).update(
    {name: getattr(array_api_compat.torch, name) for name in dir(array_api_compat.torch)},
    take=_take,
    take_along_axis=_take_along_axis,
    maximum=_maximum,
    minimum=_minimum,
    where=torch.where,
    sign=torch.sign,
    clip=torch.clamp,
    matmul=torch.matmul,
    multiply=torch.mul,
    reshape=torch.reshape,
    concat=lambda arrays, axis=0: torch.cat(tuple(arrays), axis),
    sum=lambda array, axis=None, keepdims=False: array.sum(axis, keepdims),
    astype=lambda array, dtype, copy=True: array.to(dtype, copy=copy),
    vecdot=lambda left, right, axis=-1: (left * right).sum(axis),
    count_nonzero=lambda mask, axis=None: mask.sum(axis),
)
