"""Kernels for NumPy arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from steroid import PortableBackend

Array = NDArray[Any]


class NumPyBackend(PortableBackend):
    """LAPACK through NumPy.

    NumPy and SciPy each ship a BLAS with its own threads, and switching between the two costs
    milliseconds. So SciPy lends only its triangular solve, which runs on one thread.
    """

    def svd(self, matrices: Array) -> tuple[Array, Array, Array]:
        if matrices.shape[-2] >= matrices.shape[-1]:
            return super().svd(matrices)
        right, values, left = super().svd(matrices.mT)  # LAPACK is faster on tall matrices
        return left.mT, values, right.mT

    def lstsq(self, matrices: Array, targets: Array, rcond: float) -> Any:
        if not _is_single(matrices):
            return super().lstsq(matrices, targets, rcond)
        solution = np.linalg.lstsq(_matrix(matrices), _matrix(targets), rcond=rcond)[0]
        return solution.reshape(*targets.shape[:-2], *solution.shape)

    def factorize(self, matrices: Array) -> Callable[[Array], Array]:
        if not _is_single(matrices):
            return super().factorize(matrices)
        try:
            upper = np.linalg.cholesky(_matrix(matrices).T).T  # transposes give LAPACK its own layout
        except np.linalg.LinAlgError:
            return super().factorize(matrices)
        trsv = get_blas_funcs("trsv", (upper,))

        def solve(targets: Array) -> Array:
            columns = [trsv(upper, trsv(upper, column, trans=1)) for column in _matrix(targets).T]
            return np.array(columns).T.reshape(targets.shape)

        return solve

    def kron_rows(self, left: Array, right: Array, left_rows: Array, right_rows: Array) -> Array:
        product = left.take(left_rows, axis=-2)
        product *= right.take(right_rows, axis=-2)
        return product

    def adopt(self, array: Any, to_host: Callable[[Any], Array]) -> Array:
        return to_host(array)


def _is_single(matrices: Array) -> bool:
    return math.prod(matrices.shape[:-2]) == 1


def _matrix(single: Array) -> Array:
    return single.reshape(single.shape[-2:])
