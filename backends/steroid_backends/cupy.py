"""Kernels for CuPy arrays. This module has never run on a device."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
import numpy as np
from numpy.typing import NDArray

from steroid import BackendError, PortableBackend
from steroid_backends._gpu import BLOCK_BYTES, EIGH_BATCH, eigh_in_chunks, is_on_cuda

Array = Any

# One pass over the output, where two gathers and a product would take three.
KRON_ROWS_SOURCE = """
extern "C" __global__ void kron_rows(
    const REAL* left, const REAL* right, const long long* left_rows, const long long* right_rows,
    REAL* product, long long left_height, long long right_height, long long height, long long width,
    long long size)
{
    const long long stride = (long long)gridDim.x * blockDim.x;
    for (long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x; at < size; at += stride) {
        const long long column = at % width, row = at / width % height, member = at / width / height;
        product[at] = left[(member * left_height + left_rows[row]) * width + column]
                    * right[(member * right_height + right_rows[row]) * width + column];
    }
}
"""
_THREADS = 256
_MAX_BLOCKS = 65535


class CuPyBackend(PortableBackend):
    """cuSOLVER through CuPy, and a fused Kronecker kernel.

    Parameters
    ----------
    eigh_batch : int
        The most matrices in one call of `eigh`.
    """

    def __init__(self, eigh_batch: int = EIGH_BATCH) -> None:
        if not cupy.is_available():  # CuPy imports happily without a driver
            raise BackendError("backend 'cupy' found no CUDA device; install an NVIDIA driver for one")
        self.eigh_batch = eigh_batch
        self._kernels = {
            np.dtype(dtype): cupy.RawKernel(KRON_ROWS_SOURCE.replace("REAL", real), "kron_rows")
            for dtype, real in ((np.float32, "float"), (np.float64, "double"))
        }

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return eigh_in_chunks(cupy.linalg.eigh, cupy.concatenate, matrices, self.eigh_batch)

    def lstsq(self, matrices: Array, targets: Array, rcond: float) -> Array:
        # CuPy's own takes no batches, and silently replaces an rcond outside (0, 1).
        if math.prod(matrices.shape[:-2]) != 1 or not 0 < rcond < 1:
            return super().lstsq(matrices, targets, rcond)
        matrix, target = matrices.reshape(matrices.shape[-2:]), targets.reshape(targets.shape[-2:])
        solution = cupy.linalg.lstsq(matrix, target, rcond=rcond)[0]
        return solution.reshape(*targets.shape[:-2], *solution.shape)

    def factorize(self, matrices: Array) -> Callable[[Array], Array]:
        from cupyx.scipy.linalg import solve_triangular  # importing it loads the CUDA libraries

        if math.prod(matrices.shape[:-2]) != 1:
            return super().factorize(matrices)
        try:
            with cupyx.errstate(linalg="raise"):  # or else Cholesky fails silently
                lower = cupy.linalg.cholesky(matrices.reshape(matrices.shape[-2:]))
        except np.linalg.LinAlgError:
            return super().factorize(matrices)

        def solve(targets: Array) -> Array:
            halfway = solve_triangular(lower, targets.reshape(targets.shape[-2:]), lower=True)
            return solve_triangular(lower, halfway, trans="T", lower=True).reshape(targets.shape)

        return solve

    def kron_rows(self, left: Array, right: Array, left_rows: Array, right_rows: Array) -> Array:
        height, width = left_rows.shape[0], left.shape[-1]
        product = cupy.empty((*left.shape[:-2], height, width), dtype=left.dtype)
        if product.size:
            arrays = [cupy.ascontiguousarray(array) for array in (left, right, left_rows, right_rows)]
            sizes = map(np.int64, (left.shape[-2], right.shape[-2], height, width, product.size))
            blocks = min(_MAX_BLOCKS, math.ceil(product.size / _THREADS))
            self._kernels[left.dtype]((blocks,), (_THREADS,), (*arrays, product, *sizes))
        return product

    def add_rows(self, rows: Array, positions: Array, size: int) -> Array:
        sums = cupy.zeros((size, rows.shape[1]), dtype=rows.dtype)
        cupy.add.at(sums, positions, rows)
        return sums

    def adopt(self, array: Any, to_host: Callable[[Any], NDArray[Any]]) -> Array:
        if isinstance(array, cupy.ndarray):
            return array
        return cupy.from_dlpack(array) if is_on_cuda(array) else cupy.asarray(to_host(array))

    def to_host(self, array: Array) -> NDArray[Any]:
        host: NDArray[Any] = cupy.asnumpy(array)
        return host

    @contextmanager
    def scope(self, device: Any) -> Iterator[None]:
        with cupy.cuda.Device(device.id):  # new arrays land on the current device
            yield

    def free_memory(self, device: Any) -> int:
        with self.scope(device):
            return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())

    def block_bytes(self, device: Any) -> int:
        return BLOCK_BYTES
